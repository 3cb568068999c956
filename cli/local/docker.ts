import { randomUUID } from "node:crypto";
import { requireOnPath, run, type Source } from "./install.ts";
import { type Launch, LOOPBACK } from "./server.ts";

export interface Container {
  readonly image: string;
  /** The image's arguments, given the address to bind inside the container. */
  readonly args: (bind: { readonly hostname: string; readonly port: number }) => readonly string[];
  /** A program to run in place of the image's own. */
  readonly entrypoint?: string;
  readonly secondPort?: number;
  /** The server makes requests to this machine's loopback address. */
  readonly callsBack?: boolean;
}

export function inDocker({ image, args, entrypoint, secondPort, callsBack = false }: Container): Source {
  const obtain = async (): Promise<Launch> => {
    const docker = requireOnPath("docker");
    // Pulled beforehand, so that a slow download does not count against the server's time to start.
    await run(docker, ["image", "inspect", image]).catch(() => run(docker, ["pull", "--quiet", image]));
    // Docker Desktop forwards a special name to the host's loopback address. On Linux only the host's network has it.
    const sharesNetwork = callsBack && process.platform === "linux";
    return (port) => {
      const name = `spanferry-${randomUUID()}`;
      const ports = secondPort === undefined ? [port] : [port, secondPort];
      const flags = sharesNetwork ? ["--network=host"] : ports.map((each) => `--publish=${LOOPBACK}:${each}:${each}`);
      if (entrypoint !== undefined) flags.push(`--entrypoint=${entrypoint}`);
      const hostname = sharesNetwork ? LOOPBACK : "0.0.0.0";
      return {
        command: docker,
        args: ["run", "--rm", `--name=${name}`, ...flags, image, ...args({ hostname, port })],
        stopWith: [docker, "rm", "--force", name],
        parentHostname: sharesNetwork ? LOOPBACK : "host.docker.internal",
      };
    };
  };
  return { name: "Docker", obtain };
}
