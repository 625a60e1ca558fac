// The calls of the HTTP API. Paths are relative, so the console also works below a proxy's prefix.
import {askForToken, tokenFor} from './tokens.js';

const patience = 15_000;
// Polls stop asking for a token once the question has been dismissed.
let declined = false;

export class Problem extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

async function send(path, body, token) {
  try {
    const response = await fetch(path, {
      method: body ? 'POST' : 'GET',
      body: body && JSON.stringify(body),
      headers: {...(token && {Authorization: `Bearer ${token}`}), ...(body && {'Content-Type': 'application/json'})},
      signal: AbortSignal.timeout(patience),
    });
    return {ok: response.ok, value: response.status === 204 ? undefined : await response.json()};
  } catch {
    throw new Problem('unavailable', body ? 'No answer came, so this may or may not have been done. Look at the state first.' : 'The server does not answer.');
  }
}

async function call(path, body) {
  for (;;) {
    const token = tokenFor(Boolean(body));
    const {ok, value} = await send(path, body, token);
    if (ok) return value;
    if (value.code !== 'unauthorized' && value.code !== 'operator_only') throw new Problem(value.code, value.detail);
    if (token !== tokenFor(Boolean(body))) continue;
    if ((declined && !body) || !await askForToken(Boolean(body))) {
      declined ||= !body;
      throw new Problem(value.code, body ? 'Nothing was done, as no token was given.' : 'A token is needed. Reload the page to give one.');
    }
  }
}

// The id goes in the query, since the browser would resolve "." and ".." in a path.
const about = (id, verb = '') => `v1/transactions/-${verb}?${new URLSearchParams({id})}`;

export const status = () => call('v1/status');
export const agents = async () => (await call('v1/agents')).agents;
export const list = filter => call(`v1/transactions?${new URLSearchParams(filter)}`);
export const lookup = id => call(about(id));
export const operate = (id, verb, body) => call(about(id, `/${verb}`), body);
export const acceptJournal = body => call('v1/accept-journal', body);
