// A small shop database, the files in which Datastream would deliver it, and the rows that must result.
import type { EventSpec, TableSpec } from "../local/datastream-files.ts";

export const DDL = `
  CREATE TABLE customers (
    customer_id INT64 NOT NULL,
    name STRING(40) NOT NULL,
    tier STRING(10) NOT NULL,
  ) PRIMARY KEY (customer_id);

  CREATE TABLE orders (
    customer_id INT64 NOT NULL,
    order_id INT64 NOT NULL,
    total NUMERIC NOT NULL,
    status STRING(10) NOT NULL,
  ) PRIMARY KEY (customer_id, order_id), INTERLEAVE IN PARENT customers;`;

export const MYSQL_DDL = `
  CREATE TABLE customers (
    customer_id BIGINT PRIMARY KEY,
    name VARCHAR(40) NOT NULL,
    tier VARCHAR(10) NOT NULL
  );

  CREATE TABLE orders (
    customer_id BIGINT,
    order_id BIGINT,
    total DECIMAL(10, 2) NOT NULL,
    status VARCHAR(10) NOT NULL,
    PRIMARY KEY (customer_id, order_id)
  );`;

const CUSTOMERS: TableSpec = {
  name: "customers",
  primaryKeys: ["customer_id"],
  columns: { customer_id: "long", name: "string", tier: "string" },
};

const ORDERS: TableSpec = {
  name: "orders",
  primaryKeys: ["customer_id", "order_id"],
  columns: { customer_id: "long", order_id: "long", total: "decimal", status: "string" },
};

type Customer = { readonly customer_id: number; readonly name: string; readonly tier: string };
type Order = {
  readonly customer_id: number;
  readonly order_id: number;
  readonly total: string;
  readonly status: string;
};

const CUSTOMER_COUNT = 500;
const ORDERS_EACH = 4;
const NEWCOMER = CUSTOMER_COUNT + 1;

function customer(id: number, tier: string = "basic"): Customer {
  return { customer_id: id, name: `Customer ${id}`, tier };
}

function order(customerId: number, orderId: number, status: string = "placed"): Order {
  return { customer_id: customerId, order_id: orderId, total: `${(customerId * 7 + orderId * 13) % 200}.99`, status };
}

function change(type: string, position: number, row: Customer | Order): EventSpec {
  return { type, position, time: Date.UTC(2026, 0, 2) + position, row };
}

const upTo = (count: number): number[] => Array.from({ length: count }, (_, index) => index + 1);
const firstCustomers = upTo(CUSTOMER_COUNT).map((id) => customer(id));
const firstOrders = upTo(CUSTOMER_COUNT).flatMap((id) => upTo(ORDERS_EACH).map((number) => order(id, number)));

export interface Step {
  readonly title: string;
  readonly files: readonly {
    readonly name: string;
    readonly table: TableSpec;
    readonly events: readonly EventSpec[];
  }[];
}

export const STEPS: readonly Step[] = [
  {
    title: "The backfill arrives.",
    files: [
      { name: "backfill", table: CUSTOMERS, events: firstCustomers.map((row) => ({ row, backfill: true })) },
      { name: "backfill", table: ORDERS, events: firstOrders.map((row) => ({ row, backfill: true })) },
    ],
  },
  {
    title: "Changes arrive out of order. The older ones are stale, and a deleted order stays deleted.",
    files: [
      {
        name: "newer-changes",
        table: ORDERS,
        events: [change("UPDATE", 1000, order(1, 1, "delivered")), change("DELETE", 1100, order(1, 2, "paid"))],
      },
      {
        name: "older-changes",
        table: ORDERS,
        events: [
          change("UPDATE", 700, order(1, 1, "shipped")),
          change("UPDATE", 800, order(1, 2, "paid")),
          change("UPDATE", 900, order(1, 3, "paid")),
        ],
      },
    ],
  },
  {
    title: "One value is too long for its column. That row alone is set aside.",
    files: [
      {
        name: "one-bad-row",
        table: CUSTOMERS,
        events: [
          change("UPDATE", 1200, customer(1, "gold")),
          change("UPDATE", 1300, customer(2, "more than ten characters")),
          change("UPDATE", 1400, customer(3, "silver")),
        ],
      },
    ],
  },
  {
    title: "An order arrives before its customer, and waits in retry/.",
    files: [
      { name: "early-child", table: ORDERS, events: [change("INSERT", 1600, order(NEWCOMER, 1))] },
      { name: "late-parent", table: CUSTOMERS, events: [change("INSERT", 1500, customer(NEWCOMER))] },
    ],
  },
];

/** What the application writes once it runs on Spanner. */
export const WRITES_AFTER_CUT_OVER: readonly string[] = [
  `INSERT INTO orders (customer_id, order_id, total, status) VALUES (${NEWCOMER}, 2, 45.25, 'placed')`,
  "UPDATE customers SET tier = 'gold' WHERE customer_id = 2",
  "DELETE FROM orders WHERE customer_id = 1 AND order_id = 4",
];

export interface ExpectedTable {
  readonly name: string;
  readonly columns: readonly string[];
  readonly key: readonly string[];
  /** In key order, as Spanner gives them. */
  readonly rows: readonly (readonly string[])[];
  /** The customers whose rows the steps touch. */
  readonly shownFor: readonly number[];
}

function expected(table: TableSpec, rows: readonly (Customer | Order)[], shownFor: readonly number[]): ExpectedTable {
  const cells = rows.map((row) => Object.values(row).map(String));
  return { name: table.name, columns: Object.keys(table.columns), key: table.primaryKeys, rows: cells, shownFor };
}

export const EXPECTED: readonly ExpectedTable[] = [
  expected(
    CUSTOMERS,
    [customer(1, "gold"), customer(2), customer(3, "silver"), ...firstCustomers.slice(3), customer(NEWCOMER)],
    [1, 2, 3, NEWCOMER],
  ),
  expected(
    ORDERS,
    [order(1, 1, "delivered"), order(1, 3, "paid"), ...firstOrders.slice(3), order(NEWCOMER, 1)],
    [1, NEWCOMER],
  ),
];
