// How names, states and times are written.
import {badge, html} from './dom.js';

const tones = {
  good: ['committed', 'completed', 'yes', 'online'],
  undone: ['rolled_back', 'compensated', 'refused', 'no'],
  idle: ['read_only', 'waiting', 'skipped', 'kept'],
  warn: ['prepared', 'last_agent_pending', 'unknown'],
  bad: ['damaged', 'offline', 'terminated'],
};

export function toneOf(state) {
  return Object.keys(tones).find(tone => tones[tone].includes(state)) ?? 'busy';
}

export const words = state => state.replaceAll('_', ' ');
export const stateBadge = state => badge(words(state), toneOf(state));
export const count = (number, noun) => `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`;
export const sentenceList = names => new Intl.ListFormat('en-GB').format(names);
export const agentName = name => (name === '$publish' ? 'messages' : name);

export const addressOf = id => `#/transaction?${new URLSearchParams({id})}`;
export const wholeAddressOf = id => `${addressOf(id)}&all=true`;
export const searchAddress = filter => `#/transactions?${new URLSearchParams(filter)}`;
export const idLink = id => html('a', {class: 'id', href: addressOf(id)}, id);

export function labelLinks({labels = {}}) {
  return Object.entries(labels).map(([key, value]) => `${key}=${value}`).map(label => html('a', {class: 'label', href: searchAddress({label})}, label));
}

export const isFunction = step => step.name === '$function';
export const functionOf = result => result.steps?.slice(0, 1).find(isFunction);

export function stepKind(step) {
  if (step.sleep) return `sleep ${step.sleep.replace(/(?<=[hm])0[ms](0s)?$/, '')}`;
  if (step.signal) return `signal ${step.signal}`;
  if (step.recorded) return 'recorded value';
  if (!step.agent) return 'two-phase transaction';
  if (step.child) return `child saga ${step.op} at ${step.agent}`;
  return [agentName(step.agent), step.op].filter(Boolean).join(' · ');
}

export function stepBadge(step) {
  if (step.stuck) return badge(step.state === 'compensating' ? 'stuck undoing' : 'stuck', 'bad');
  return step.offline ? badge('agent offline', 'warn') : stateBadge(step.state);
}

export function agentsOf(result) {
  return [...new Set((result.branches ?? result.steps ?? []).flatMap(part => part.branches ?? part).map(part => part.agent).filter(Boolean))];
}

export function reasonText({code, agent, step, message}) {
  const where = step ? ` at step ${step}` : agent ? ` at ${agent}` : '';
  return `${words(code)}${where}${message ? `: ${message}` : ''}`;
}

export function duration(ms) {
  if (ms < 100) return `${ms.toFixed(1)} ms`;
  if (ms < 1000) return `${Math.round(ms)} ms`;
  return ms < 60_000 ? `${(ms / 1000).toFixed(2)} s` : roughly(ms);
}

function roughly(ms) {
  const seconds = Math.floor(ms / 1000);
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.floor(seconds / 3600)} h ${Math.floor(seconds / 60) % 60} min`;
  return `${Math.floor(seconds / 86_400)} days`;
}

// Ages go by the server's clock, which wrote the times.
let skew = 0;

function relative(time) {
  const ms = Date.now() + skew - Date.parse(time);
  return ms < -1000 ? `in ${roughly(-ms)}` : ms < 1000 ? 'now' : `${roughly(ms)} ago`;
}

export function age(time) {
  return time && html('time', {datetime: time, title: new Date(time).toString()}, relative(time));
}

export function refreshAges(serverTime) {
  skew = Date.parse(serverTime) - Date.now();
  for (const element of document.querySelectorAll('time')) element.textContent = relative(element.dateTime);
}
