// The calls of the HTTP API. Paths are relative, so the console also works below a proxy's prefix.
import {decode, encode} from './json.js';
import {askForToken, tokenFor} from './tokens.js';

const timeout = 15_000;
// Polls stop asking for a token once the question has been dismissed.
let declined = false;

export class Problem extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

const readValue = async response => (response.status === 204 ? undefined : decode(await response.text()));

async function send(path, {body, signal = AbortSignal.timeout(timeout), read = readValue}, token) {
  try {
    const response = await fetch(path, {
      method: body ? 'POST' : 'GET',
      body: body && encode(body),
      headers: {...(token && {Authorization: `Bearer ${token}`}), ...(body && {'Content-Type': 'application/json'})},
      signal,
    });
    return {ok: response.ok, value: await (response.ok ? read(response) : response.json())};
  } catch {
    throw new Problem('unavailable', body ? 'No answer came, so this may or may not have been done. Look at the state first.' : 'The server does not answer.');
  }
}

async function call(path, request = {}) {
  if (!JSON.rawJSON) throw new Problem('invalid', 'This browser would round large numbers. Use a newer one.');
  const {body, operator = false} = request;
  const isPoll = !body && !operator;
  for (;;) {
    const token = tokenFor(operator);
    const {ok, value} = await send(path, request, token);
    if (ok) return value;
    if (value.code !== 'unauthorized' && value.code !== 'operator_only') throw new Problem(value.code, value.detail);
    if (token !== tokenFor(operator)) continue;
    if ((declined && isPoll) || !await askForToken(operator)) {
      declined ||= isPoll;
      throw new Problem(value.code, isPoll ? 'A token is needed. Reload the page to give one.' : 'Nothing was done, as no token was given.');
    }
  }
}

async function* lines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const whole = (rest + chunk.value).split('\n');
    rest = whole.pop();
    yield* whole.filter(Boolean).map(decode);
  }
}

// The id goes in the query, since the browser would resolve "." and ".." in a path.
const about = (id, verb = '') => `v1/transactions/-${verb}?${new URLSearchParams({id})}`;
const bulk = (verb, filter) => `v1/bulk/${verb}?${new URLSearchParams(filter)}`;

export const status = () => call('v1/status');
export const agents = async () => (await call('v1/agents')).agents;
export const trouble = async () => (await call('v1/trouble')).trouble ?? [];
export const list = filter => call(`v1/transactions?${new URLSearchParams(filter)}`);
export const lookup = id => call(about(id));
export const operate = (id, verb, body) => call(about(id, `/${verb}`), {body, operator: verb !== 'signal'});
export const retire = (agent, body) => call(`v1/agents/${encodeURIComponent(agent)}/retire`, {body, operator: true});
export const acceptJournal = body => call('v1/accept-journal', {body, operator: true});
export const countAll = async (verb, filter) => (await call(bulk(verb, filter), {operator: true})).count;
// operateAll gives the server's reports as they come, one for each transaction, until the signal aborts it.
export const operateAll = (verb, filter, body, signal) => call(bulk(verb, filter), {body, operator: true, signal, read: lines});
