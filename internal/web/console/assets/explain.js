// For each state: a label, why the transaction is there, and what is safe to do about it.
import {agentName, count, isFunction, reasonText, sentenceList, toneOf, words} from './format.js';

function names(parts) {
  const all = [...new Set(parts.map(part => agentName(part.name ?? part.agent)))];
  return sentenceList(all.length > 5 ? [...all.slice(0, 4), `${all.length - 4} more`] : all);
}

const inState = (parts, ...states) => (parts ?? []).filter(part => states.includes(part.state));
const because = result => (result.reason ? ` Reason: ${reasonText(result.reason)}.` : '');

export const isInDoubt = result => result.state === 'prepared' || result.state === 'last_agent_pending';

export function explain(result, agents = []) {
  const offline = parts => {
    const away = parts.filter(part => agents.some(agent => agent.name === part.agent && !agent.online)).map(({agent}) => ({agent}));
    return away.length ? ` Offline now: ${names(away)}.` : '';
  };
  const explanation = result.outcome === 'damaged' ? damaged(result) : result.steps ? saga(result, offline) : twoPhase(result, offline);
  return {label: words(result.outcome), tone: toneOf(result.outcome), ...explanation};
}

function damaged(result) {
  const [done, undone] = [inState(result.branches, 'committed'), inState(result.branches, 'rolled_back')];
  const forcer = result.forced ?? result.branches?.find(branch => branch.forced)?.forced;
  const cause = forcer ? `${forcer.by} forced it to be ${words(forcer.outcome)}, and the real decision was the opposite.` : `${result.reason?.message}.`;
  return {
    why: done.length && undone.length ? `${names(done)} committed, but ${names(undone)} rolled back. ${cause}` : cause,
    advice: 'Nothing mends this by itself. Correct the data, for instance with a new transaction. Then forget this one.',
  };
}

function twoPhase(result, offline) {
  if (isInDoubt(result)) return inDoubt(result, offline);
  if (result.finished) {
    return result.outcome === 'committed' ? {why: 'All of the work is done.'} : {why: `None of the work is done.${because(result)}`};
  }
  if (result.outcome !== 'pending') return delivering(result, offline);
  if (result.state === 'preparing') {
    const silent = inState(result.branches, 'preparing');
    const awaited = silent.length ? silent : inState(result.branches, 'active');
    return {
      label: 'voting',
      why: `It waits for ${names(awaited) || 'the votes'}.${offline(awaited)}`,
      advice: 'Waiting is safe: without all the votes it rolls back at its timeout.',
    };
  }
  return {
    label: words(result.state ?? 'pending'),
    why: result.state === 'rollback_required' ? 'Some of its work failed, so it can only roll back. Its caller has yet to end it.' : 'Its caller is still at work, and has not asked for a commit.',
    advice: 'Waiting is safe: it rolls back if its caller goes away.',
  };
}

function inDoubt(result, offline) {
  const last = (result.branches ?? []).filter(branch => branch.last_agent);
  const holders = inState(result.branches, 'prepared').filter(branch => !branch.last_agent);
  const held = holders.length ? ` Meanwhile locks or reservations are held at ${names(holders)}.` : '';
  const common = {label: 'in doubt', tone: 'warn'};
  if (result.state === 'last_agent_pending') {
    return {
      ...common,
      why: `${names(last)} was handed the decision, and has not said whether it committed.${held}${offline(last)}`,
      advice: `Bring ${names(last)} back, and this ends by itself. Force only if it cannot come back, and only to what its database shows.`,
    };
  }
  return {
    ...common,
    why: `It has voted yes, and the decision lies with its superior (${result.superior}).${held}`,
    advice: 'Get the superior to decide, and this ends by itself. Force only to the decision that the superior has taken.',
  };
}

function delivering(result, offline) {
  const decision = words(result.outcome);
  const late = (result.branches ?? []).filter(branch => !['committed', 'rolled_back', 'read_only'].includes(branch.state));
  const who = names(late) || 'an agent';
  if (result.resync_cancelled) {
    return {
      label: 'resync cancelled', tone: 'warn',
      why: `It is ${decision}, but ${who} has not confirmed that, and is no longer told.${offline(late)}`,
      advice: 'An agent that comes back asks for the decision. If it is gone for good, forget this.',
    };
  }
  if (result.forced && late.some(branch => branch.last_agent)) {
    return {
      label: 'forced', tone: 'warn',
      why: `${result.forced.by} forced it to be ${decision}. ${who} has yet to say what it really did, so damage can still come to light.${offline(late)}`,
      advice: `Bring ${who} back. Its answer is then compared with the forced decision.`,
    };
  }
  if (!result.resync_in_progress) return {why: `It is ${decision}, and the decision is on its way to ${who}.${because(result)}`};
  return {
    label: 'in resync', tone: 'busy',
    why: `It is ${decision}, and that is final. ${who} has not confirmed it, and may still hold locks.${offline(late)}`,
    advice: `Bring ${who} back: the decision is repeated until it arrives. Nothing needs forcing.`,
  };
}

function saga(result, offline) {
  if (result.finished) {
    const kept = inState(result.steps, 'kept');
    const undone = kept.length ? `Its steps are undone, except ${names(kept)}, which cannot be.` : 'Its steps are undone.';
    return {why: result.outcome === 'completed' ? 'Every step is done.' : `${undone}${because(result)}`};
  }
  const stuck = result.steps.filter(step => step.stuck);
  if (stuck.length) {
    const [step] = stuck;
    const undoing = step.state === 'compensating';
    if (isFunction(step)) {
      return {
        label: 'stuck', tone: 'bad', why: `Its function ${step.op} cannot go on: ${step.error ?? 'it gets no answer'}.${offline(stuck)}`,
        advice: `Mend the code at ${step.agent}, and the saga goes on by itself. Retrying is always safe.`,
      };
    }
    const trouble = step.error ? `has failed ${count(step.failures ?? 1, 'time')}: ${step.error}.` : 'gets no answer.';
    return {
      label: 'stuck', tone: 'bad',
      why: `${undoing ? 'The compensation of' : 'Step'} ${step.name} ${trouble} ${step.needs_operator ? 'No agent can tell whether it has taken effect: find out, and say so.' : 'It may not be given up, so it is still being tried.'}${offline(stuck)}`,
      advice: `Mend the cause at ${agentName(step.agent ?? 'its agents')}. Retrying is always safe.${undoing ? ' If you undo the step by hand, mark it as compensated.' : ''}`,
    };
  }
  const away = result.steps.filter(step => step.offline).map(step => ({agent: step.offline}));
  if (away.length) {
    return {
      label: 'agent offline', tone: 'warn', why: `It waits for an agent that is offline: ${names(away)}.${because(result)}`,
      advice: `Bring ${names(away)} back, and the saga goes on by itself.`,
    };
  }
  const working = inState(result.steps, 'running', 'compensating').filter(step => !isFunction(step) || step.error);
  const failing = working.find(step => step.error);
  const trouble = `${failing ? ` The last try of ${failing.name} failed: ${failing.error}.` : ''}${offline(working)}`;
  if (result.state === 'compensating') {
    return {label: 'compensating', why: `Its steps are being undone, last first.${because(result)}${trouble}`, advice: 'Waiting is safe: each compensation is tried until it succeeds.'};
  }
  const advice = isPastPivot(result) ? 'It is past its point of no return, so it can only go forward.' : 'Waiting is safe, and so is cancelling, which undoes the steps so far.';
  if (working.length) return {label: 'running', why: `It is at ${names(working)}.${trouble}`, advice};
  return {...waiting(result.steps), advice};
}

function waiting(steps) {
  const [signals, answers, sleeps] = ['awaiting_signal', 'awaiting_answer', 'sleeping'].map(state => inState(steps, state));
  if (signals.length) return {label: 'awaiting signal', why: `It waits until somebody sends it the signal ${names(signals.map(step => ({name: step.signal})))}.`};
  if (answers.length) return {label: 'awaiting answer', why: `${names(answers)} has started, and waits to be completed or refused by its token.`};
  if (sleeps.length) return {label: 'sleeping', why: `It sleeps at ${names(sleeps)}, and wakes by itself.`};
  return {label: 'running', why: 'It is at its next step.'};
}

export function isPastPivot(result) {
  return result.steps.some(step => (step.pivot && step.state === 'completed') || (step.agent === '$publish' && step.state === 'running'));
}
