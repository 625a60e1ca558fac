import { isLosslessNumber, isNumber, isSafeNumber, LosslessNumber } from "lossless-json";
import { parseJson, writeJson } from "./json.js";

interface Scalars {
  string: string;
  boolean: boolean;
  number: number;
  bigint: bigint;
  /** The digits of a JSON number, such as "0.10". */
  decimal: string;
  /** The text of any JSON value. */
  json: string;
}

/** Describes a value: a scalar's name, a list of one shape, or an object in which "name?" is an optional field. */
export type Shape = keyof Scalars | readonly [Shape] | Fields;
export interface Fields {
  readonly [name: string]: Shape;
}

/** The type that a shape describes. `Or` may stand in place of any field or element. */
export type Value<S, Or = never> = S extends keyof Scalars ? Scalars[S]
  : S extends readonly [infer Element] ? (Value<Element, Or> | Or)[]
  : { -readonly [K in keyof S as K extends `${string}?` ? never : K]: Value<S[K], Or> | Or }
    & { -readonly [K in keyof S as K extends `${infer Name}?` ? Name : never]?: Value<S[K], Or> | Or };

export class Reference {
  constructor(readonly $from: string) {}
}

/** Stands, in a step's arguments or condition, for an earlier step's result or a part of it. */
export function from(step: string, ...path: (string | number)[]): Reference {
  return new Reference([step, ...path].join("."));
}

const isList = (shape: Shape): shape is readonly [Shape] => Array.isArray(shape);

export function fieldsOf(shape: Shape): { name: string; optional: boolean; shape: Shape }[] {
  if (typeof shape === "string") return [];
  if (isList(shape)) return fieldsOf(shape[0]);
  return Object.entries(shape).map(([key, inner]) => ({ name: key.replace(/\?$/, ""), optional: key.endsWith("?"), shape: inner }));
}

/** Each gives undefined for a value that it cannot take without loss. */
type Converters = Record<keyof Scalars, (value: unknown) => unknown>;

const digits = (value: unknown) => (typeof value === "number" || isLosslessNumber(value) ? value.toString() : "");

const readers: Converters = {
  string: (value) => (typeof value === "string" ? value : undefined),
  boolean: (value) => (typeof value === "boolean" ? value : undefined),
  number: (value) => (isNumber(digits(value)) && isSafeNumber(digits(value)) ? writers.number(Number(digits(value))) : undefined),
  bigint: (value) => (/^-?\d+$/.test(digits(value)) ? BigInt(digits(value)) : undefined),
  decimal: (value) => digits(value) || undefined,
  json: (value) => (value === undefined ? undefined : writeJson(value)),
};

const writers: Converters = {
  ...readers,
  number: (value) => (typeof value === "number" && Math.abs(value) <= Number.MAX_SAFE_INTEGER ? value : undefined),
  bigint: (value) => (typeof value === "bigint" ? value : undefined),
  decimal: (value) => (typeof value === "string" && isNumber(value) ? new LosslessNumber(value) : undefined),
  json: (value) => (typeof value === "string" ? parseJson(value) : undefined),
};

const wanted: Record<keyof Scalars, string> = {
  string: "a string", boolean: "true or false", number: "a number that JavaScript holds without rounding",
  bigint: "an integer (a bigint)", decimal: "a decimal number (a string of its digits)", json: "JSON (a string of its text)",
};

function convert(converters: Converters, shape: Shape, value: unknown, path: string): unknown {
  if (value instanceof Reference) return value;
  if (typeof shape === "string") {
    const converted = converters[shape](value);
    if (converted === undefined) throw new TypeError(`${path} must be ${wanted[shape]}`);
    return converted;
  }
  if (isList(shape)) {
    // Go writes an empty list as null.
    const list = value === null ? [] : value;
    if (!Array.isArray(list)) throw new TypeError(`${path} must be a list`);
    return list.map((element, i) => convert(converters, shape[0], element, `${path}[${i}]`));
  }
  if (typeof value !== "object" || value === null || Array.isArray(value) || isLosslessNumber(value)) {
    throw new TypeError(`${path} must be an object`);
  }
  return Object.fromEntries(fieldsOf(shape).flatMap((field) => {
    const inner: unknown = Object.hasOwn(value, field.name) ? Reflect.get(value, field.name) : undefined;
    if (field.optional && (inner === undefined || inner === null)) return [];
    return [[field.name, convert(converters, field.shape, inner, `${path}.${field.name}`)]];
  }));
}

/** Turns what parseJson gave into the shape's type. Its error names the path, and never quotes the value. */
export function decode<S extends Shape>(shape: S, value: unknown, path: string): Value<S> {
  return convert(readers, shape, value, path) as Value<S>;
}

/** Turns a value of the shape's type into one for writeJson. */
export function encode(shape: Shape, value: unknown, path: string): unknown {
  return convert(writers, shape, value, path);
}
