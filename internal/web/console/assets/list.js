// The list of transactions. Its filter is the page's address, so a search can be passed on.
import * as api from './api.js';
import {bulkButtons} from './bulk.js';
import {badge, card, empty, html, region, table} from './dom.js';
import {explain} from './explain.js';
import {drawFilters} from './filters.js';
import {age, agentName, agentsOf, functionOf, idLink, labelLinks, searchAddress, words} from './format.js';
import {describeGroup} from './trouble.js';

export function resultTable(results, {detailed = false} = {}) {
  if (!results.length) return empty('There are none.');
  return table(['Id', 'State', 'Kind', 'Agents', ...(detailed ? ['Labels', 'Reason'] : []), 'Began'], results.map(result => {
    const {label, tone} = explain(result);
    const kind = functionOf(result) ? `function ${functionOf(result).op}` : result.steps ? 'saga' : 'two-phase';
    return [
      idLink(result.id), badge(label, tone), html('span', {class: 'word'}, kind), agentsOf(result).map(agentName).join(', '),
      ...(detailed ? [labelLinks(result), result.reason && words(result.reason.code)] : []), age(result.started),
    ];
  }));
}

// Rows that move on each poll could not be clicked.
export const isAimedAt = ({element}) => element.querySelector('td a:hover, td a:focus') !== null;

function drawMatches(filter, group) {
  const terms = [...filter].map(([name, value]) => {
    if (name === 'trouble') return group ? describeGroup(group) : 'a group of trouble that is empty now';
    return value === 'true' ? words(name) : `${words(name)} ${value}`;
  }).join('; ');
  return html('div', {class: 'matches'}, html('p', {}, html('strong', {}, 'Search: '), terms),
    html('div', {class: 'buttons compact'}, bulkButtons(filter, `All that match: ${terms}`)));
}

function drawPage({results, next, refusal}, filter, cursor) {
  if (refusal) return card('', html('p', {class: 'failure'}, refusal));
  return card('', results.length || !next ? resultTable(results, {detailed: true}) : empty('There are none so far, but older ones may match.'),
    html('p', {class: 'more'},
      cursor && html('a', {href: searchAddress(filter)}, 'Newest'),
      next && html('a', {href: searchAddress([...filter, ['cursor', next]])}, 'Older')));
}

export function listPage(query) {
  const filter = new URLSearchParams([...query].filter(([name, value]) => value && name !== 'cursor' && name !== 'limit'));
  const cursor = query.get('cursor') ?? '';
  const [matches, results] = [region(), region()];
  const refused = error => {
    if (error.code !== 'invalid') throw error;
    return {refusal: error.message};
  };
  return {
    title: 'Transactions',
    element: [html('h1', {}, 'Transactions'), drawFilters(filter), matches.element, results.element],
    async refresh() {
      if (isAimedAt(results)) return;
      const [page, groups] = await Promise.all([
        api.list([...filter, ['limit', 50], ...(cursor && [['cursor', cursor]])]).catch(refused), filter.has('trouble') ? api.trouble() : [],
      ]);
      const group = groups.find(({key}) => key === filter.get('trouble'));
      const hasMatches = filter.size > 0 && Boolean(page.results?.length || page.next);
      matches.show([hasMatches, group], () => hasMatches && drawMatches(filter, group));
      results.show(page, () => drawPage(page, filter, cursor));
    },
  };
}
