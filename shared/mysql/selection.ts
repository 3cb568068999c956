// Queries that read a table's rows exactly, and page by the server's own order of its key.
import { numberEncoding } from "./number-cells.ts";
import type { MySqlColumn, MySqlTable } from "./schema.ts";
import { quoteName, type Sql } from "./sql.ts";
import type { FieldRow } from "./stream.ts";
import { isBinary, isSpatial, isText } from "./string-cells.ts";

/** A primary key that survives JSON: binary parts are hex, and an ENUM or a SET is its number. */
export type Key = readonly (string | number)[];

/** These sort by number but compare with text as text, so they are paged by number. */
export function isEnumerated({ dataType }: MySqlColumn): boolean {
  return dataType === "enum" || dataType === "set";
}

export class Selection {
  readonly table: MySqlTable;
  /** The order of a prefix key is not that of the whole values. */
  readonly isPageable: boolean;
  readonly #select: string;
  readonly #keyPositions: readonly number[];

  /** A row has the table's columns in order, and perhaps more after them. */
  constructor(table: MySqlTable) {
    const { columns, key } = table;
    const numbered = key.filter(isEnumerated);
    const list = [
      ...columns.all.map(expressionOf),
      ...numbered.map(({ name }) => `CAST(${quoteName(name)} AS UNSIGNED)`),
    ];
    this.table = table;
    this.isPageable = key.length > 0 && !table.hasPrefixKey;
    this.#select = `SELECT ${list.join(", ")} FROM ${quoteName(table.name)}`;
    this.#keyPositions = key.map((part) =>
      isEnumerated(part) ? columns.all.length + numbered.indexOf(part) : columns.all.indexOf(part),
    );
  }

  keyOf(row: FieldRow): Key {
    return this.#keyPositions.map((position) => {
      const field = row[position] ?? "";
      return typeof field === "object" ? field.toString("hex") : field;
    });
  }

  all(): Sql {
    return { text: this.#select, values: [] };
  }

  first(limit: number): Sql {
    return { text: `${this.#select} LIMIT ${limit}`, values: [] };
  }

  page(after: Key | undefined, limit: number): Sql {
    const { key } = this.table;
    // Spelt out, since a comparison of rows does not use the index on every server.
    const steps = key.map((_, last) =>
      key.slice(0, last + 1).map((part, at) => compare(part, at === last ? ">" : "=")),
    );
    const where = after ? ` WHERE ${steps.map((step) => `(${step.join(" AND ")})`).join(" OR ")}` : "";
    return {
      text: `${this.#select}${where} ORDER BY ${key.map(({ name }) => quoteName(name)).join(", ")} LIMIT ${limit}`,
      values: after ? steps.flatMap((step) => after.slice(0, step.length)) : [],
    };
  }

  byKeys(keys: readonly Key[]): Sql {
    const match = `(${this.table.key.map((part) => compare(part, "=")).join(" AND ")})`;
    return { text: `${this.#select} WHERE ${keys.map(() => match).join(" OR ")}`, values: keys.flat() };
  }
}

/** Whatever the driver would interpret comes as the server's own text or bytes. */
function expressionOf(column: MySqlColumn): string {
  const name = quoteName(column.name);
  if (column.dataType === "bit") return `CAST(${name} AS UNSIGNED)`;
  if (isSpatial(column) || column.dataType === "vector") return `CAST(${name} AS BINARY)`;
  return isText(column) || isBinary(column) || numberPlaceholder(column) ? name : `CAST(${name} AS CHAR)`;
}

function numberPlaceholder(column: MySqlColumn): string | undefined {
  return numberEncoding(column, { timezoneOffset: "+00:00", from: "plugin" })?.text;
}

function compare(column: MySqlColumn, operator: string): string {
  const placeholder = isEnumerated(column)
    ? "CAST(? AS UNSIGNED)"
    : isBinary(column)
      ? "UNHEX(?)"
      : numberPlaceholder(column);
  return `${quoteName(column.name)} ${operator} ${placeholder ?? "?"}`;
}
