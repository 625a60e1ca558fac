// The operator's verbs. Each is offered only where it applies, and says what it risks before it runs.
import * as api from './api.js';
import {ask, field} from './dialog.js';
import {html} from './dom.js';
import {isInDoubt, isPastPivot} from './explain.js';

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

const forget = {
  label: 'Forget', verb: 'forget',
  effect: 'The transaction leaves the lists of unfinished work. It can still be found by its id.',
  risk: 'Forgetting mends nothing, and nothing will remind anyone of data that is still wrong.',
};

const retry = {
  label: 'Retry now', verb: 'retry',
  effect: 'Failing steps and compensations are tried at once, and not after their delays. This risks nothing: they would be tried anyway.',
};

const cancel = {
  label: 'Cancel saga', verb: 'cancel',
  effect: 'No further step starts, and those that have run are compensated.',
  risk: 'A cancelled saga cannot be resumed, and its id cannot run again. Steps without a compensation keep their effect.',
};

const markCompensated = step => ({
  label: `Mark ${step.name} as compensated`, verb: 'mark-compensated', body: {step: step.name},
  effect: 'Its compensation is tried no more, and the saga goes on with the steps before it.',
  risk: 'Unless you have undone the step by hand, its effect stays for good while the saga says that it is compensated.',
});

const markDone = step => ({
  label: `Mark ${step.name} as done`, verb: 'mark-done', body: {step: step.name},
  effect: 'The step is tried no more, and counts as completed, without a result.',
  risk: 'If it has not taken effect, the saga goes on without it.',
});

const markRefused = step => ({
  label: `Say that ${step.name} had no effect`, verb: 'mark-refused', body: {step: step.name},
  effect: 'A pivot at an outside service counts as refused. A two-phase step, or its compensation, is run if the saga still needs it.',
  risk: 'If the work has taken effect after all, it stays, or is done twice.',
});

export function verbsFor(result) {
  if (result.steps) {
    if (result.finished) return [result.outcome === 'damaged' && (result.reason?.step || result.state === 'terminated') && !result.forgotten && forget];
    const unknown = result.steps.filter(step => step.needs_operator);
    return [
      result.steps.some(step => (step.failures || step.stuck) && ['running', 'compensating'].includes(step.state)) && retry,
      !result.reason && !isPastPivot(result) && cancel,
      ...result.steps.filter(step => step.stuck && step.state === 'compensating').map(markCompensated),
      ...unknown.filter(step => step.state === 'running').map(markDone),
      ...unknown.map(markRefused),
    ];
  }
  if (isInDoubt(result)) return [force(result, 'committed'), force(result, 'rolled_back')];
  const mayForget = result.outcome === 'damaged' || (result.resync_cancelled && !result.finished) || (result.forced && result.superior);
  return [result.resync_in_progress && cancelResync, mayForget && !result.forgotten && forget];
}

function button({label, effect, risk}, subject, run) {
  const risky = Boolean(risk);
  const onclick = () => ask({
    title: `${label}?`, action: label, risky,
    content: [
      subject && html('p', {class: 'id'}, subject),
      risk && html('p', {class: 'risk'}, html('strong', {}, 'Risk. '), risk),
      html('p', {}, effect),
      field('Your name, for the record', {name: 'by', value: localStorage.getItem('operator') ?? '', maxlength: 100}),
    ],
    async submit({by}) {
      localStorage.setItem('operator', by);
      await run(by);
      dispatchEvent(new Event('refresh'));
    },
  });
  return html('button', {type: 'button', class: risky ? 'risky' : 'primary', onclick}, `${label}…`);
}

// The verbs go by id, which may by now mean another attempt than the one that was on the screen.
async function operate(result, {verb, body}, by) {
  if ((await api.lookup(result.id)).attempt !== result.attempt) {
    throw new Error('Nothing was done: this id now means another attempt. Search for the id to see it.');
  }
  await api.operate(result.id, verb, {...body, by});
}

export function verbButtons(result) {
  const buttons = risky => verbsFor(result).filter(verb => verb && Boolean(verb.risk) === risky)
    .map(verb => button(verb, result.id, by => operate(result, verb, by)));
  return {safe: buttons(false), risky: buttons(true)};
}

export function acceptJournalButton() {
  return button({
    label: 'Accept the journal',
    effect: 'Settle the branches in doubt first, with “agent in-doubt” and “agent force” at each agent. The alarm then ends, and work goes on.',
    risk: 'From then on, a branch in doubt that the journal has no record of is rolled back, even if its transaction committed elsewhere.',
  }, '', by => api.acceptJournal({by}));
}
