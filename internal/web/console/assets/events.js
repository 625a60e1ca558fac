// What each event of a timeline says, and between whom it passes.
import {agentName, toneOf, words} from './format.js';

// A wave's event names no agent, so its receivers follow from the branches and from what went before.
function receivers(result, index) {
  const earlier = result.timeline.slice(0, index);
  const attempt = earlier.slice(earlier.findLastIndex(event => event.kind === 'new_attempt') + 1);
  const direct = (result.branches ?? []).filter(branch => !branch.via);
  const isPrepare = result.timeline[index].kind === 'wave.prepare';
  const gets = ({agent, last_agent: last}) => {
    const own = attempt.filter(event => event.agent === agent);
    if (agent === '$publish') return result.timeline[index].kind === 'wave.commit';
    if (isPrepare) return !last;
    if (own.some(event => event.kind === 'last_agent' || (event.kind === 'vote' && event.detail !== 'yes'))) return false;
    return !last || own.length > 0;
  };
  return direct.filter(gets).map(branch => branch.agent);
}

// `to` has the agents that are sent something, `from` the one that answers, and `at` the one concerned.
export function describe(result, index) {
  const {kind, agent, step, detail = ''} = result.timeline[index];
  const who = step ?? agentName(agent ?? '');
  const to = agent ? [agent] : [];
  const about = text => (who ? `${who}: ${text}` : text);
  switch (kind) {
    case 'wave.prepare':
    case 'wave.commit':
    case 'wave.rollback':
      return {text: `${kind.slice('wave.'.length)} wave`, tone: 'busy', to: receivers(result, index), major: true};
    case 'last_agent':
      return {text: `handoff: ${who} decides, as the last agent`, tone: 'busy', to, major: true};
    case 'call':
      return {text: `call ${detail}`, tone: 'busy', to};
    case 'step':
      return {text: `step ${who}${detail && `: ${detail}`}`, tone: 'busy', to};
    case 'compensate':
      return {text: `compensate ${who}`, tone: 'undone', to};
    case 'return':
      return {text: `${who} returns`, tone: 'idle', from: agent};
    case 'vote':
      return {text: `${who} votes ${detail.replace('_', '-')}`, tone: toneOf(detail), from: agent};
    case 'ack':
      return {text: `${who} ${words(detail)}`, tone: toneOf(detail), from: agent};
    case 'failure':
      return {text: `${who} failed: ${detail}`, tone: 'warn', from: agent};
    case 'redelivery':
      return {text: about(`redelivery of ${detail || 'a message'}`), tone: 'warn', at: agent};
    case 'resync':
      return {text: `resync with ${who}${detail && `: ${detail}`}`, tone: 'warn', dashed: true, ...(detail.startsWith('asked') ? {from: agent} : {to})};
    case 'decision':
      return {text: `decision: ${words(detail).replace(/: (.*)/, ' ($1)')}`, tone: detail === 'committed' ? 'good' : 'undone', major: true};
    case 'signal':
      return {text: `signal ${detail} arrived`, tone: 'good', major: true};
    case 'stuck':
      return {text: `${who} is stuck`, tone: 'bad', at: agent, major: true};
    case 'damage':
      return {text: `damage: ${detail}`, tone: 'bad', major: true};
    case 'operator':
      return {text: about(detail), tone: 'warn', at: agent, major: true};
    case 'takeover':
      return {text: 'a coordinator took over from the journal', tone: 'warn', major: true};
    case 'finished':
      return {text: 'finished', tone: 'idle'};
    default:
      return {text: about(`${words(kind)}${detail && `: ${detail}`}`), tone: 'warn', at: agent};
  }
}
