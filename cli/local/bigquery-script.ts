/**
 * Runs bqemulator with no downloads, and mends what would keep a Datastream table from loading.
 * It reaches into the emulator's modules, so it holds for one version only.
 */
export const SCRIPT = `
import asyncio, sys
from concurrent.futures import ThreadPoolExecutor

import pyarrow
from fastapi.responses import JSONResponse
from google.protobuf.unknown_fields import UnknownFieldSet

from bqemulator import server
from bqemulator.api.routes import tabledata
from bqemulator.catalog import ddl_sync
from bqemulator.config import Settings
from bqemulator.grpc_api import write_servicer
from bqemulator.storage import type_map
from bqemulator.storage.engine import DuckDBEngine
from bqemulator.storage.sql_identifiers import quoted_table_ref
from bqemulator.types import geography

COLUMN_NAME_OPTION = 454943157


def forbid_downloads():
    def no_geography():
        raise ValueError("GEOGRAPHY needs a DuckDB extension that is not installed")

    DuckDBEngine._load_spatial = lambda engine: engine.execute("SET autoinstall_known_extensions = false")
    geography._ensure_conv_conn = no_geography


def keep_bignumeric_as_text():
    # DuckDB's decimals end at 38 digits. Text loses none of the 76.
    type_map._BQ_TO_DUCKDB["BIGNUMERIC"] = "VARCHAR"
    to_arrow = tabledata._bq_type_to_arrow
    tabledata._bq_type_to_arrow = lambda name: pyarrow.string() if name.upper() == "BIGNUMERIC" else to_arrow(name)


def match_columns_as_bigquery_does():
    # By the column_name option where there is one, and ignoring case.
    class Row(dict):
        def get(self, name):
            return super().get(name.lower())

    class Decoder(write_servicer.ProtoRowDecoder):
        def __init__(self, descriptor):
            super().__init__(descriptor)
            self.columns = {field.name: field.name.lower() for field in descriptor.field}
            for field in descriptor.field:
                for option in UnknownFieldSet(field.options):
                    if option.field_number == COLUMN_NAME_OPTION:
                        self.columns[field.name] = bytes(option.data).decode().lower()

        def decode(self, row):
            return Row((self.columns[name], value) for name, value in super().decode(row).items())

    write_servicer.ProtoRowDecoder = Decoder


def append_between_queries(loop):
    # Appends come on other threads, and would share DuckDB's one connection with a query that is running.
    flush = write_servicer.BigQueryWriteHandler._flush_to_target

    async def flush_alone(handler, stream, rows):
        async with handler._ctx.engine.write_lock():
            table = handler._ctx.catalog.get_table(stream.project_id, stream.dataset_id, stream.table_id)
            if table is not None:
                # The table may have grown since the connection was opened.
                rows = write_servicer._align_to_target(rows, write_servicer._table_arrow_schema(table))
            flush(handler, stream, rows)

    write_servicer.BigQueryWriteHandler._flush_to_target = lambda *args: asyncio.run_coroutine_threadsafe(
        flush_alone(*args), loop
    ).result()
    # Each open connection holds a thread.
    loop.set_default_executor(ThreadPoolExecutor(256))


def let_tables_grow():
    # A patch would change the catalog but not the table, and would ignore If-Match.
    create_app = server.create_app

    def create_mended_app(context):
        app = create_app(context)
        patching = asyncio.Lock()

        @app.middleware("http")
        async def add_columns(request, proceed):
            parts = request.url.path.split("/")
            if request.method != "PATCH" or parts[3::2] != ["projects", "datasets", "tables"]:
                return await proceed(request)
            fields = (await request.json()).get("schema", {}).get("fields", [])
            async with patching:
                table = context.catalog.get_table(*parts[4::2])
                if table is None:
                    return await proceed(request)
                if request.headers.get("if-match", table.etag) != table.etag:
                    return JSONResponse({"error": {"code": 412, "message": "Precondition check failed."}}, 412)
                async with context.engine.write_lock():
                    for name, kind in type_map.bq_schema_to_duckdb_columns(fields):
                        column = '"' + name.replace('"', '""') + '" ' + kind.removesuffix(" NOT NULL")
                        context.engine.execute(
                            f"ALTER TABLE {quoted_table_ref(*parts[4::2])} ADD COLUMN IF NOT EXISTS {column}"
                        )
                return await proceed(request)

        return app

    server.create_app = create_mended_app


def notice_drops():
    # It looks for the dropped table where an older sqlglot kept it, and so leaves it in the catalog.
    detect = ddl_sync._detect_catalog_drop

    def detect_mended(sql):
        drop = detect(sql)
        if drop is not None and drop.args.get("tables"):
            drop.set("this", drop.args["tables"][0])
        return drop

    ddl_sync._detect_catalog_drop = detect_mended


async def main(host, rest_port, grpc_port):
    forbid_downloads()
    keep_bignumeric_as_text()
    match_columns_as_bigquery_does()
    append_between_queries(asyncio.get_running_loop())
    let_tables_grow()
    notice_drops()
    settings = Settings(
        rest_host=host, rest_port=int(rest_port), grpc_host=host, grpc_port=int(grpc_port),
        persistence_mode="ephemeral", enable_format_extensions=False, tracing_enabled=False, log_level="warning",
    )
    emulator = server.EmulatorServer(settings)
    await emulator.start()
    print(f"Ready, with gRPC on port {emulator.grpc_port}", flush=True)
    await asyncio.Event().wait()


asyncio.run(main(*sys.argv[1:]))
`;
