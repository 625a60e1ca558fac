import { connect } from "@nats-io/transport-node";

export const namespace = process.env.SYNCPOINT_NAMESPACE ?? "syncpoint";

// Each user of the shipped permission set takes replies under a prefix with its name.
export function connectToNATS(name) {
  const { NATS_URL = "127.0.0.1:4222", NATS_USER: user, NATS_PASSWORD: pass } = process.env;
  const login = user ? { user, pass, inboxPrefix: `_INBOX_${user}` } : {};
  return connect({ servers: NATS_URL.split(","), name, maxReconnectAttempts: -1, ...login });
}
