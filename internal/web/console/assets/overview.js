// The first page: what needs a person, worst first.
import * as api from './api.js';
import {card, empty, html, region} from './dom.js';
import {age, count, searchAddress, stateBadge} from './format.js';
import {isAimedAt, resultTable} from './list.js';
import {drawRates} from './rates.js';
import {drawTrouble} from './trouble.js';

function drawCounts({damaged, inDoubt, stuck, unfinished, oldest}) {
  const tile = (number, label, tone, filter, note) => html('a', {class: `tile ${number ? tone : 'idle'}`, href: searchAddress(filter)},
    html('strong', {}, number.toLocaleString('en')), html('span', {}, label), html('small', {}, note));
  return [
    tile(damaged, 'damaged', 'bad', 'attention=true&outcome=damaged', 'partly done, partly not'),
    tile(inDoubt, 'in doubt', 'warn', 'in_doubt=true', oldest ? ['oldest began ', age(oldest)] : 'waiting for a decision'),
    tile(stuck, 'stuck', 'bad', 'stuck=true', 'sagas that keep failing'),
    tile(unfinished, 'unfinished', 'idle', 'unfinished=true', 'all that is under way'),
  ];
}

function drawAgents(agents) {
  return card('Agents', agents.length === 0 ? empty('No agent has registered.') : html('ul', {class: 'plain'},
    agents.toSorted((a, b) => a.online - b.online).map(({name, online, replicas}) => html('li', {class: 'line'},
      html('a', {href: searchAddress({agent: name})}, name),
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
      const [groups, known, latest] = await Promise.all([api.trouble(), api.agents(), api.list({limit: 6})]);
      const total = key => status.shards.reduce((sum, shard) => sum + shard[key], 0);
      const [oldest] = status.shards.map(shard => shard.oldest_in_doubt).filter(Boolean).sort((a, b) => Date.parse(a) - Date.parse(b));
      counts.show({damaged: total('damaged'), inDoubt: total('in_doubt'), stuck: total('stuck'), unfinished: total('unfinished'), oldest}, drawCounts);
      attention.show(groups, drawTrouble);
      rates.show(status.time, () => card('Throughput', drawRates()));
      agents.show(known.map(({name, online, replicas}) => ({name, online, replicas})), drawAgents);
      if (!isAimedAt(recent)) recent.show(latest.results, listed => card('Latest', resultTable(listed)));
    },
  };
}
