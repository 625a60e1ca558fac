// The list of transactions. Its filter is the page's address, so a view can be passed on.
import * as api from './api.js';
import {badge, card, empty, html, region, table} from './dom.js';
import {explain} from './explain.js';
import {age, agentName, agentsOf, idLink, words} from './format.js';

export function resultTable(results, {withReasons = false} = {}) {
  if (!results.length) return empty('There are none.');
  return table(['Id', 'State', 'Kind', 'Agents', ...(withReasons ? ['Reason'] : []), 'Began'], results.map(result => {
    const {label, tone} = explain(result);
    return [
      idLink(result.id), badge(label, tone), html('span', {class: 'word'}, result.steps ? 'saga' : 'two-phase'), agentsOf(result).map(agentName).join(', '),
      ...(withReasons ? [result.reason && words(result.reason.code)] : []), age(result.started),
    ];
  }));
}

// Rows that move on each poll could not be clicked.
export const isAimedAt = ({element}) => element.querySelector('a.id:hover, a.id:focus') !== null;

function address(filter) {
  return `#/transactions?${new URLSearchParams(Object.entries(filter).filter(([, value]) => value))}`;
}

function drawFilters(filter, agentNames) {
  const go = change => { location.hash = address({...filter, cursor: '', ...change}); };
  const choice = (label, chosen, options, change) => html('label', {}, label, html('select', {onchange: event => go(change(event.target.value))},
    options.map(([value, text]) => html('option', {value, selected: value === chosen}, text))));
  const outcomes = ['pending', 'committed', 'rolled_back', 'completed', 'compensated', 'damaged'];
  return html('div', {class: 'filters'},
    choice('Show', ['attention', 'unfinished'].find(name => filter[name]) ?? '',
      [['', 'all'], ['attention', 'needing attention'], ['unfinished', 'unfinished']],
      value => ({attention: value === 'attention', unfinished: value === 'unfinished'})),
    choice('Outcome', filter.outcome ?? '', [['', 'any'], ...outcomes.map(outcome => [outcome, words(outcome)])], outcome => ({outcome})),
    choice('Agent', filter.agent ?? '', [['', 'any'], ...agentNames.map(name => [name, name])], agent => ({agent})));
}

export function listPage(query) {
  const filter = Object.fromEntries(query);
  const [filters, results] = [region(), region()];
  return {
    title: 'Transactions',
    element: [html('h1', {}, 'Transactions'), filters.element, results.element],
    async refresh() {
      if (isAimedAt(results)) return;
      const [page, agents] = await Promise.all([api.list({limit: 50, ...filter}), api.agents()]);
      filters.show(agents.map(agent => agent.name), agentNames => drawFilters(filter, agentNames));
      results.show(page, () => card('', resultTable(page.results, {withReasons: true}), html('p', {class: 'more'},
        filter.cursor && html('a', {href: address({...filter, cursor: ''})}, 'Newest'),
        page.next && html('a', {href: address({...filter, cursor: page.next})}, 'Older'))));
    },
  };
}
