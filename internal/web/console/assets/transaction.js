// The page of one transaction or saga.
import * as api from './api.js';
import {badge, card, empty, html, region, table} from './dom.js';
import {explain} from './explain.js';
import {age, agentName, count, idLink, stateBadge, words} from './format.js';
import {drawGraph} from './graph.js';
import {drawTimeline} from './timeline.js';
import {verbButtons, verbsFor} from './verbs.js';

function drawSummary(result, {label, tone, why, advice}, traceURL) {
  const trace = result.trace_id && (traceURL
    ? html('a', {href: traceURL.replaceAll('{trace_id}', encodeURIComponent(result.trace_id)), target: '_blank', rel: 'noopener noreferrer'}, 'Open the trace')
    : html('code', {}, result.trace_id));
  const facts = [
    ['Kind', result.steps ? 'saga' : 'two-phase commit'], ['Began', age(result.started)], ['Attempt', html('code', {}, result.attempt)],
    ['Runs', result.attempts > 1 && result.attempts], ['Job', result.job], ['Superior', result.superior], ['Commit id', result.commit_id], ['Trace', trace],
  ];
  const {safe, risky} = verbButtons(result);
  return [
    html('div', {class: 'title'}, html('h1', {class: 'id'}, result.id), badge(label, tone), result.forgotten && badge('forgotten', 'idle')),
    html('dl', {class: 'facts'}, facts.filter(([, value]) => value).map(([name, value]) => html('div', {}, html('dt', {}, name), html('dd', {}, value)))),
    html('section', {class: `verdict ${tone}`},
      html('div', {}, html('h2', {}, result.finished ? 'What happened' : 'Why it waits'), html('p', {}, why)),
      html('div', {}, html('h2', {}, 'What is safe to do'), html('p', {}, advice && !result.forgotten ? advice : 'Nothing is needed.'),
        safe.length > 0 && html('div', {class: 'buttons'}, safe)),
      risky.length > 0 && html('div', {class: 'buttons overrides'}, html('h2', {}, 'At a risk'), risky)),
  ];
}

const notes = (...items) => items.filter(Boolean).map(item => html('div', {}, item));

// The browser rounds large numbers, so a value that has one is left to the command line.
function returned(value) {
  const text = JSON.stringify(value ?? {});
  if (text === '{}') return '';
  return html('code', {class: 'value'}, /[[:,]-?\d{16}|^-?\d{16}/.test(text) ? 'see coord show --json' : text.length > 200 ? `${text.slice(0, 200)}…` : text);
}

function drawBranches(branches) {
  return card('Branches', table(['Agent', 'State', 'Notes', 'Returned'], branches.map(branch => [
    html('strong', {}, agentName(branch.agent)),
    [stateBadge(branch.state), branch.damaged && [' ', badge('against the decision', 'bad')]],
    notes(
      branch.last_agent && 'last agent: its own commit decides', branch.via && `called by ${branch.via}`,
      branch.forced && `forced to be ${words(branch.forced.outcome)} by ${branch.forced.by}`, branch.error && `retrying after: ${branch.error}`),
    notes(...(branch.results ?? []).map(returned)),
  ])));
}

function drawSteps(steps) {
  const remarks = step => notes(
    step.error && (step.failures ? `${count(step.failures, 'failure')}, the last: ${step.error}` : step.error),
    step.next_try && ['next try ', age(step.next_try)], step.done_by && `${step.state === 'compensated' ? 'compensated by hand' : step.state}, says ${step.done_by}`,
    step.transaction && ['runs as ', idLink(step.transaction)]);
  const notable = steps.filter(step => remarks(step).length || returned(step.result));
  return card('Steps', drawGraph(steps), notable.length > 0 &&
    table(['Step', 'Notes', 'Returned'], notable.map(step => [html('strong', {}, step.name), remarks(step), returned(step.result)])));
}

export function transactionPage(query) {
  const id = query.get('id') ?? '';
  const [summary, parts, timeline] = [region(), region(), region()];
  return {
    title: id,
    element: [summary.element, parts.element, timeline.element],
    async refresh(status) {
      const absent = error => {
        if (error.code !== 'not_found' && error.code !== 'invalid') throw error;
      };
      const [result, agents] = await Promise.all([api.lookup(id).catch(absent), api.agents()]);
      const explanation = result && explain(result, agents);
      summary.show([result?.attempt, result?.finished, explanation, result && verbsFor(result)], () => (result
        ? drawSummary(result, explanation, status.trace_url)
        : [html('h1', {class: 'id'}, id), card('', empty('Nothing has this id or attempt. It never ran, or its retention time is over. The search needs the whole id.'))]));
      parts.show(result?.steps ?? result?.branches, listed => listed && (result.steps ? drawSteps(listed) : drawBranches(listed)));
      timeline.show(result?.timeline, events => events && card('Timeline', drawTimeline(result)));
    },
  };
}
