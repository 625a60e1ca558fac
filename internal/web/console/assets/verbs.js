// The operator's verbs. Each is offered only where it applies, and says what it risks before it runs.
import * as api from './api.js';
import {confirmVerb, verbButton} from './dialog.js';
import {isInDoubt, isPastPivot} from './explain.js';
import {functionOf, isFunction} from './format.js';
import {Verbatim} from './json.js';

function force(result, outcome) {
  const [decision, opposite] = outcome === 'committed' ? ['commit', 'roll back'] : ['rollback', 'commit'];
  const last = result.branches?.find(branch => branch.last_agent);
  return {
    label: `Force ${decision}`, verb: 'force', body: {outcome},
    effect: last
      ? `Look at ${last.agent}’s database first. A committed row in syncpoint_markers with the attempt ${result.attempt} means commit. No row means rollback, once no replica of it can still run.`
      : 'Ask its superior for the decision first.',
    risk: `The real decision is not known here. If it was to ${opposite}, the transaction is damaged: some of its work is done and some is not, and the data must be mended by hand. This cannot be taken back.`,
  };
}

const cancelResync = {
  label: 'Cancel resync', verb: 'cancel-resync',
  effect: 'The decision is no longer repeated, and whoever waits for it is released. It is kept for an agent that comes back and asks.',
  risk: 'Until then that agent holds its locks. An agent for an outside service never asks, so its confirm or cancel is left to you.',
};

export const forget = {
  label: 'Forget', verb: 'forget',
  effect: 'The transaction leaves the lists of unfinished work. It can still be found by its id.',
  risk: 'Forgetting mends nothing, and nothing will remind anyone of data that is still wrong.',
};

export const retry = {
  label: 'Retry now', verb: 'retry',
  effect: 'Failing steps and compensations are tried at once, and not after their delays. This risks nothing: they would be tried anyway.',
};

export const cancel = {
  label: 'Cancel saga', verb: 'cancel',
  effect: 'No further step starts, and those that have run are compensated.',
  risk: 'A cancelled saga cannot be resumed, and its id cannot run again. Steps without a compensation keep their effect.',
};

export const terminate = {
  label: 'Terminate', verb: 'terminate',
  effect: 'The saga ends where it stands, as damaged. This is for one that can go neither forward nor back.',
  risk: 'Nothing more is run or compensated. The steps that were done stay, and the data must be mended by hand. This cannot be taken back.',
};

const markCompensated = step => ({
  label: `Mark ${step.name} as compensated`, verb: 'mark-compensated', body: {step: step.name},
  effect: 'Its compensation is tried no more, and the saga goes on with the steps before it.',
  risk: 'Unless you have undone the step by hand, its effect stays for good while the saga says that it is compensated.',
});

const markDone = (result, step) => ({
  label: `Mark ${step.name} as done`, verb: 'mark-done', body: {step: step.name},
  fields: step.sleep ? [] : [{label: 'Its result, as JSON', name: 'result', required: Boolean(functionOf(result)) && step.result === undefined}],
  effect: 'The step is tried no more, and counts as completed. Later steps get the result that you give here.',
  risk: 'If it has not taken effect, the saga goes on without it. If its agent turns out to have run it too, the saga is damaged.',
});

function markRefused(result, step) {
  const ordinary = isPastPivot(result)
    ? 'The step is given up, those that depend on it are skipped, and the saga ends as damaged.'
    : `The step counts as refused, and the saga is compensated${functionOf(result) ? ', unless its function goes on in another way' : ''}.`;
  return {
    label: `Mark ${step.name} as refused`, verb: 'mark-refused', body: {step: step.name},
    effect: step.needs_operator
      ? 'You say that it has had no effect. A pivot at an outside service counts as refused. Other work is run if the saga still needs it.'
      : ordinary,
    risk: 'If the work has taken effect after all, it stays, or is done twice.',
  };
}

function signal(result) {
  const next = result.steps.find(step => step.state === 'awaiting_signal') ?? result.steps.find(step => step.signal && step.state === 'waiting');
  return (next || functionOf(result)) && {
    label: 'Send a signal', verb: 'signal', anonymous: true,
    fields: [{label: 'Name', name: 'name', value: next?.signal}, {label: 'Value, as JSON', name: 'value', required: false}],
    effect: 'The saga goes on with this value, now or when it comes to wait for the signal.',
    risk: 'The first value stands, and cannot be changed.',
  };
}

function stepVerbs(result, step) {
  if (result.finished || isFunction(step) || (step.child && !step.needs_operator)) return [];
  if (step.state === 'compensating') return [step.stuck && markCompensated(step), step.needs_operator && markRefused(result, step)];
  if (step.state === 'sleeping') return [markDone(result, step)];
  if (step.state === 'awaiting_answer') return [markDone(result, step), markRefused(result, step)];
  if (step.state !== 'running' || !(step.stuck || step.failures || step.offline)) return [];
  // An agent could not compensate what it did not do.
  const neverUndone = step.pivot || step.no_compensation || step.needs_operator || isPastPivot(result);
  return [neverUndone && markDone(result, step), markRefused(result, step)];
}

export function verbsFor(result) {
  if (result.steps) {
    if (result.finished) return [result.outcome === 'damaged' && (result.reason?.step || result.state === 'terminated') && !result.forgotten && forget];
    return [
      result.steps.some(step => (step.failures || step.stuck) && ['running', 'compensating'].includes(step.state)) && retry,
      result.state === 'running' && signal(result),
      !result.reason && !isPastPivot(result) && cancel,
      terminate,
    ];
  }
  if (isInDoubt(result)) return [force(result, 'committed'), force(result, 'rolled_back')];
  const mayForget = result.outcome === 'damaged' || (result.resync_cancelled && !result.finished) || (result.forced && result.superior);
  return [result.resync_in_progress && cancelResync, mayForget && !result.forgotten && forget];
}

const button = (verb, subject, run) => verbButton(verb, () => confirmVerb(verb, subject, run));

// The verbs go by id, which may by now mean another attempt than the one that was on the screen.
async function operate({id, attempt}, {verb, body}, {value, result, ...typed}) {
  const json = text => (text?.trim() ? new Verbatim(text) : undefined);
  const request = {...body, ...typed, value: json(value), result: json(result)};
  if ((await api.lookup(id)).attempt !== attempt) {
    throw new Error('Nothing was done: this id now means another attempt. Search for the id to see it.');
  }
  await api.operate(id, verb, request);
}

const buttons = (result, verbs) => verbs.filter(Boolean).map(verb => button(verb, result.id, typed => operate(result, verb, typed)));

export const stepButtons = (result, step) => buttons(result, stepVerbs(result, step));

export function verbButtons(result) {
  const verbs = verbsFor(result);
  return {safe: buttons(result, verbs.filter(verb => !verb?.risk)), risky: buttons(result, verbs.filter(verb => verb?.risk))};
}

export function retireButton(agent) {
  return button({
    label: 'Retire',
    effect: 'New work for the agent is refused, and it leaves the lists and alerts. Starting it again ends its retirement.',
    risk: 'What it has prepared stays locked in its database until it is started again.',
  }, agent, typed => api.retire(agent, typed));
}

export function acceptJournalButton() {
  return button({
    label: 'Accept the journal',
    effect: 'Settle the branches in doubt first, with “agent in-doubt” and “agent force” at each agent. The alarm then ends, and work goes on.',
    risk: 'From then on, a branch in doubt that the journal has no record of is rolled back, even if its transaction committed elsewhere.',
  }, '', api.acceptJournal);
}
