// The first page: what needs a person, worst first.
import * as api from './api.js';
import {badge, card, empty, html, region} from './dom.js';
import {explain} from './explain.js';
import {age, count, idLink, stateBadge} from './format.js';
import {isAimedAt, resultTable} from './list.js';
import {drawRates} from './rates.js';

const shown = 12;

// Lists are newest first, so a flood of resyncs would hide older and worse trouble from a single one.
async function needingAttention() {
  const pages = await Promise.all([{outcome: 'damaged'}, {outcome: 'pending'}, {}].map(filter => api.list({attention: true, limit: 50, ...filter})));
  const results = new Map(pages.flatMap(page => page.results).map(result => [result.attempt, result]));
  return {results: [...results.values()], more: pages.some(page => page.next)};
}

function drawCounts({damaged, inDoubt, stuck, unfinished, oldest}) {
  const tile = (number, label, tone, filter, note) => html('a', {class: `tile ${number ? tone : 'idle'}`, href: `#/transactions?${filter}`},
    html('strong', {}, number.toLocaleString('en')), html('span', {}, label), html('small', {}, note));
  return [
    tile(damaged, 'damaged', 'bad', 'attention=true&outcome=damaged', 'partly done, partly not'),
    tile(inDoubt, 'in doubt', 'warn', 'attention=true&outcome=pending', oldest ? ['oldest began ', age(oldest)] : 'waiting for a decision'),
    tile(stuck, 'stuck', 'bad', 'attention=true&outcome=pending', 'sagas that keep failing'),
    tile(unfinished, 'unfinished', 'idle', 'unfinished=true', 'all that is under way'),
  ];
}

function drawAttention({items, more}) {
  if (!items.length) return card('Needs attention', empty('Nothing is in doubt, stuck, damaged or in resync.'));
  return card('Needs attention',
    html('ul', {class: 'attention'}, items.slice(0, shown).map(({id, started, label, tone, why, advice}) => html('li', {class: tone},
      html('div', {class: 'line'}, badge(label, tone), idLink(id), html('span', {class: 'when'}, 'began ', age(started))),
      html('p', {}, why),
      advice && html('p', {class: 'advice'}, advice)))),
    (more || items.length > shown) && html('p', {class: 'more'}, html('a', {href: '#/transactions?attention=true'}, 'There are more. List them all')));
}

function drawAgents(agents) {
  return card('Agents', agents.length === 0 ? empty('No agent has registered.') : html('ul', {class: 'plain'},
    agents.toSorted((a, b) => a.online - b.online).map(({name, online, replicas}) => html('li', {class: 'line'},
      html('a', {href: `#/transactions?${new URLSearchParams({agent: name})}`}, name),
      html('span', {class: 'when'}, replicas > 1 && count(replicas, 'replica')),
      stateBadge(online ? 'online' : 'offline')))));
}

export function overviewPage() {
  const counts = region(html('div', {class: 'tiles'}));
  const [attention, rates, agents, recent] = [region(), region(), region(), region()];
  return {
    title: 'Overview',
    element: [counts.element, html('div', {class: 'columns'},
      html('div', {class: 'stack'}, attention.element, recent.element), html('div', {class: 'stack'}, rates.element, agents.element))],
    async refresh(status) {
      const [{results, more}, known, latest] = await Promise.all([needingAttention(), api.agents(), api.list({limit: 6})]);
      const total = key => status.shards.reduce((sum, shard) => sum + shard[key], 0);
      const [oldest] = status.shards.map(shard => shard.oldest_in_doubt).filter(Boolean).sort((a, b) => Date.parse(a) - Date.parse(b));
      const items = results.map(result => ({id: result.id, started: result.started, ...explain(result, known)}))
        .sort((a, b) => a.rank - b.rank || Date.parse(a.started) - Date.parse(b.started));
      counts.show({damaged: total('damaged'), inDoubt: total('in_doubt'), stuck: total('stuck'), unfinished: total('unfinished'), oldest}, drawCounts);
      attention.show({items, more}, drawAttention);
      rates.show(status.time, () => card('Throughput', drawRates()));
      agents.show(known.map(({name, online, replicas}) => ({name, online, replicas})), drawAgents);
      if (!isAimedAt(recent)) recent.show(latest.results, listed => card('Latest', resultTable(listed)));
    },
  };
}
