import { realpath } from "node:fs/promises";
import { dirname, join } from "node:path";
import { SCRIPT } from "./bigquery-script.ts";
import { inDocker } from "./docker.ts";
import { firstAvailable, installed, requireOnPath, run, type Source } from "./install.ts";
import { freePort, type Launch, LOOPBACK, type Server, startServer } from "./server.ts";

const PROGRAM = "bqemulator";
const VERSION = "1.3.0";
const PACKAGES = [
  `${PROGRAM}==${VERSION}`,
  // These two decide what its SQL means.
  "duckdb==2.0.1",
  "sqlglot==30.41.0",
  // It needs this without saying so.
  "numpy",
  // These are all pre-releases, among which pip finds no matching set by itself.
  ...["", "-asgi", "-fastapi", "-grpc"].map((part) => `opentelemetry-instrumentation${part}==0.66b2`),
];
const READY = /^Ready, with gRPC on port (\d+)$/;
const CHECK_VERSION = `import ${PROGRAM} as b, numpy, sys; b.__version__ == "${VERSION}" or sys.exit("it is not ${VERSION}")`;

export interface BigQueryServer extends Server {
  /** The value for BIGQUERY_EMULATOR_HOST: the REST address, a comma, and the gRPC address. */
  readonly hosts: string;
}

const SOURCES: readonly Source[] = [
  { name: "PATH", obtain: fromPath },
  { name: "PyPI", obtain: fromPyPi },
  { name: "Docker", obtain: fromDocker },
];

export async function startBigQuery(): Promise<BigQueryServer> {
  const remedy = `Install Python 3.11 or later with venv, or Docker, or put ${PROGRAM} ${VERSION}, with numpy, on PATH.`;
  const launch = await firstAvailable(PROGRAM, SOURCES, remedy);
  let grpcPort: string | undefined;
  const onLine = (line: string): void => void (grpcPort ??= READY.exec(line)?.[1]);
  const server = await startServer({ name: PROGRAM, launch, ready: READY, onLine });
  return { ...server, hosts: `${server.host},${LOOPBACK}:${grpcPort}` };
}

/** With -I, no file in the working folder can stand in for one of Python's modules. */
function pythonArguments(hostname: string, restPort: number, grpcPort: number): string[] {
  return ["-I", "-c", SCRIPT, hostname, String(restPort), String(grpcPort)];
}

function native(python: string): Launch {
  return (port) => ({ command: python, args: pythonArguments(LOOPBACK, port, 0) });
}

/** Our script needs the interpreter that the program was installed for, which lies beside it. */
async function fromPath(): Promise<Launch> {
  const python = join(dirname(await realpath(requireOnPath(PROGRAM))), "python3");
  await run(python, ["-I", "-c", CHECK_VERSION]);
  return native(python);
}

async function fromPyPi(): Promise<Launch> {
  const environment = await installed(`${PROGRAM}-${VERSION}`, async (folder) => {
    await run(requireOnPath("python3"), ["-m", "venv", folder]);
    const quietly = ["--quiet", "--disable-pip-version-check"];
    await run(join(folder, "bin/python"), ["-m", "pip", "install", ...quietly, ...PACKAGES]);
  });
  return native(join(environment, "bin/python"));
}

async function fromDocker(): Promise<Launch> {
  const secondPort = await freePort();
  return inDocker({
    image: `ghcr.io/jjviscomi/${PROGRAM}:${VERSION}`,
    entrypoint: "python",
    secondPort,
    args: ({ hostname, port }) => pythonArguments(hostname, port, secondPort),
  }).obtain();
}
