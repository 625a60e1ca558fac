// The page of one transaction or saga.
import * as api from './api.js';
import {badge, card, empty, html, region} from './dom.js';
import {explain} from './explain.js';
import {age, functionOf, labelLinks, searchAddress} from './format.js';
import {drawBranches, drawSteps} from './parts.js';
import {drawTimeline} from './timeline.js';
import {verbButtons, verbsFor} from './verbs.js';

function drawSummary(result, {label, tone, why, advice}, traceURL) {
  const trace = result.trace_id && (traceURL
    ? html('a', {href: traceURL.replaceAll('{trace_id}', encodeURIComponent(result.trace_id)), target: '_blank', rel: 'noopener noreferrer'}, 'Open the trace')
    : html('code', {}, result.trace_id));
  const saga = functionOf(result)?.op;
  const facts = [
    ['Kind', result.steps ? 'saga' : 'two-phase commit'], ['Function', saga && html('a', {href: searchAddress({saga})}, saga)],
    ['Began', age(result.started)], ['Attempt', html('code', {}, result.attempt)],
    ['Runs', result.attempts > 1 && result.attempts], ['Job', result.job], ['Superior', result.superior], ['Commit id', result.commit_id], ['Trace', trace],
  ];
  const {safe, risky} = verbButtons(result);
  return [
    html('div', {class: 'title'}, html('h1', {class: 'id'}, result.id), badge(label, tone), result.forgotten && badge('forgotten', 'idle'), labelLinks(result)),
    html('dl', {class: 'facts'}, facts.filter(([, value]) => value).map(([name, value]) => html('div', {}, html('dt', {}, name), html('dd', {}, value)))),
    html('section', {class: `verdict ${tone}`},
      html('div', {}, html('h2', {}, result.finished ? 'What happened' : 'Why it waits'), html('p', {}, why)),
      html('div', {}, html('h2', {}, 'What is safe to do'), html('p', {}, advice && !result.forgotten ? advice : 'Nothing is needed.'),
        safe.length > 0 && html('div', {class: 'buttons'}, safe)),
      risky.length > 0 && html('div', {class: 'buttons overrides'}, html('h2', {}, 'At a risk'), risky)),
  ];
}

export function transactionPage(query) {
  const id = query.get('id') ?? '';
  const showsAll = query.has('all');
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
        : [html('h1', {class: 'id'}, id), card('', empty('Nothing has this id or attempt. It never ran, or its retention time is over.'))]));
      parts.show([result?.attempt, result?.steps, result?.branches], () => (result?.steps
        ? drawSteps(result, showsAll)
        : result?.branches && drawBranches(result.branches)));
      timeline.show(result?.timeline, events => events && card('Timeline', drawTimeline(result, showsAll)));
    },
  };
}
