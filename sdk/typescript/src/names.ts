import { SyncpointError } from "./errors.js";

export const isName = (text: string) => /^[\w-]{1,64}$/.test(text);

/** Gives a name that may stand in a subject. */
export function checkName(what: string, name: string): string {
  if (!isName(name)) {
    throw new SyncpointError("invalid", `the ${what} ${JSON.stringify(name)} must have 1 to 64 letters, digits, "-" or "_"`);
  }
  return name;
}

/** Refuses half a surrogate pair too, which UTF-8 cannot hold, so that two ids never become one. */
export function checkId(id: string): string {
  if (!id || Buffer.byteLength(id) > 200 || /\p{Surrogate}/u.test(id)) {
    throw new SyncpointError("invalid", "an id must be text of 1 to 200 bytes");
  }
  return id;
}

/** Where a deployment is on NATS. */
export interface Address {
  /** It is "syncpoint" by default. */
  namespace?: string;
  /** The JetStream domain that has the streams, for a connection to a leaf node. */
  domain?: string;
}

export const namespaceOf = (address: Address) => checkName("namespace", address.namespace ?? "syncpoint");
