// Each function gives a value in the form that its BigQuery type is sent in, or throws `UnfitValueError`.
import { renderText, UnfitValueError } from "../values/casts.ts";
import { canonicalDecimal } from "../values/decimal.ts";
import { canonicalTimestamp, clockFromMicros, timestampToMillis, timeToMicros } from "../values/temporal.ts";
import { TypedText, type Value } from "../values/value.ts";

export type Present = Exclude<Value, null>;

const SECONDS_PER_DAY = 86_400;
const MICROS_PER_DAY = 86_400_000_000n;
const FIRST_MICROS = -62_135_596_800_000_000n;
const LAST_MICROS = 253_402_300_799_999_999n;
/** Within this many seconds of the epoch, a double holds the microseconds exactly. */
const EXACT_SECONDS = 9e9;
const FRACTION_AT = "yyyy-MM-ddTHH:mm:ss.".length;
const NUMERIC = { scale: 9, wholeDigits: 29 };
const BIGNUMERIC = { scale: 38, wholeDigits: 39 };
const OUT_OF_YEARS = "is not a date or timestamp from year 1 to 9999";
const TRUTH = new Map([
  ...["true", "t", "yes", "y", "on"].map((word) => [word, true] as const),
  ...["false", "f", "no", "n", "off"].map((word) => [word, false] as const),
]);

/** Days from the epoch to the first of each month that has been seen. */
const monthStarts = new Map<number, number>();

export function unfit(problem: string): never {
  throw new UnfitValueError(problem);
}

export function toBool(value: Present): boolean {
  if (typeof value === "boolean") return value;
  if (typeof value === "bigint") return value !== 0n;
  if (value instanceof Uint8Array) return value.length === 1 ? value[0] !== 0 : unfit("is not a boolean");
  const text = renderText(value).trim().toLowerCase();
  const number = canonicalDecimal(text);
  return TRUTH.get(text) ?? (number === undefined || number.includes(".") ? unfit("is not a boolean") : number !== "0");
}

export function toInt64(value: Present): bigint {
  const integer = typeof value === "bigint" ? value : toInteger(value);
  return BigInt.asIntN(64, integer) === integer ? integer : unfit("is out of range");
}

function toInteger(value: Present): bigint {
  if (Number.isInteger(value)) return BigInt(value as number);
  const text = plainDecimal(value);
  return text.includes(".") ? unfit("is not a whole number") : BigInt(text);
}

export function toFloat64(value: Present): number {
  if (typeof value === "number") return value;
  const word = renderText(value).trim();
  if (/^nan$/i.test(word)) return NaN;
  if (/^[+-]?inf(inity)?$/i.test(word)) return word.startsWith("-") ? -Infinity : Infinity;
  const text = plainDecimal(value);
  const number = text === "0" && word.startsWith("-") ? -0 : Number(text);
  if (!Number.isFinite(number)) unfit("is out of range");
  // JSON spells a large double as an integer, with zeros after its last significant digit.
  const isExact = typeof value !== "bigint" || BigInt(number) === value || canonicalDecimal(String(number)) === text;
  return isExact ? number : unfit("has digits that would be rounded away");
}

export function toNumeric(value: Present): string {
  return limitedDecimal(value, NUMERIC);
}

export function toBigNumeric(value: Present): string {
  const text = limitedDecimal(value, BIGNUMERIC);
  if (text.length < BIGNUMERIC.wholeDigits) return text;
  // Only some numbers of 39 whole digits fit the type's 256 bits.
  const [whole = "", fraction = ""] = text.split(".");
  const unscaled = BigInt(whole + fraction.padEnd(BIGNUMERIC.scale, "0"));
  return BigInt.asIntN(256, unscaled) === unscaled ? text : unfit("is out of range");
}

function limitedDecimal(value: Present, { scale, wholeDigits }: typeof NUMERIC): string {
  const text = plainDecimal(value);
  if (text.length <= scale) return text;
  const point = text.indexOf(".");
  if (point !== -1 && text.length - point - 1 > scale) unfit(`has more than ${scale} decimal places`);
  const whole = (point === -1 ? text.length : point) - (text.startsWith("-") ? 1 : 0);
  return whole > wholeDigits ? unfit("is out of range") : text;
}

function plainDecimal(value: Present): string {
  if (typeof value === "bigint" || typeof value === "boolean") return String(BigInt(value));
  // The base64 of some bytes would read as digits.
  const text = value instanceof Uint8Array ? "" : renderText(value);
  return canonicalDecimal(text) ?? canonicalDecimal(text.trim()) ?? unfit("is not a number");
}

/** Days since the epoch. A timestamp gives its day in UTC. */
export function toDate(value: Present): number {
  return daysOf(instantText(value));
}

/** Microseconds since the epoch, as a `number` only where that is exact. A `bigint` is taken to be them already. */
export function toTimestamp(value: Present): number | bigint {
  if (typeof value === "bigint") return value >= FIRST_MICROS && value <= LAST_MICROS ? value : unfit(OUT_OF_YEARS);
  const text = instantText(value);
  const clock = twoDigitsAt(text, 11) * 3600 + twoDigitsAt(text, 14) * 60 + twoDigitsAt(text, 17);
  const seconds = daysOf(text) * SECONDS_PER_DAY + clock;
  let micros = 0;
  for (let at = FRACTION_AT; at < FRACTION_AT + 6; at++) {
    micros = 10 * micros + (at < text.length - 1 ? text.charCodeAt(at) - 48 : 0);
  }
  return Math.abs(seconds) < EXACT_SECONDS ? seconds * 1e6 + micros : BigInt(seconds) * 1_000_000n + BigInt(micros);
}

/** A DATETIME literal. A timestamp gives its clock in UTC. */
export function toDateTime(value: Present): string {
  const text = instantText(value);
  return text.slice(0, Math.min(text.length - 1, FRACTION_AT + 6));
}

export function toTime(value: Present): string {
  const micros = timeToMicros(renderText(value).replace(/(\.\d{6})\d+/, "$1"));
  const isOnTheClock = micros !== undefined && micros >= 0n && micros < MICROS_PER_DAY;
  return isOnTheClock ? clockFromMicros(micros) : unfit("is not a time of day");
}

/** Canonical RFC 3339, with a date taken as its midnight. */
function instantText(value: Present): string {
  const text = renderText(value);
  // A decoded timestamp is canonical already, and only its year can be out of range.
  const isDecoded = value instanceof TypedText && value.kind === "timestamp";
  if (isDecoded && text[10] === "T" && text[text.length - 1] === "Z" && !text.startsWith("0000")) return text;
  return canonicalTimestamp(text.length === 10 ? `${text}T00:00:00Z` : text) ?? unfit(OUT_OF_YEARS);
}

function daysOf(text: string): number {
  const month = twoDigitsAt(text, 0) * 10_000 + twoDigitsAt(text, 2) * 100 + twoDigitsAt(text, 5);
  let start = monthStarts.get(month);
  if (start === undefined) {
    const millis = timestampToMillis(`${text.slice(0, 7)}-01T00:00:00Z`) ?? unfit(OUT_OF_YEARS);
    monthStarts.set(month, (start = millis / 1000 / SECONDS_PER_DAY));
  }
  return start + twoDigitsAt(text, 8) - 1;
}

function twoDigitsAt(text: string, at: number): number {
  return (text.charCodeAt(at) - 48) * 10 + text.charCodeAt(at + 1) - 48;
}
