// The page of registered agents.
import * as api from './api.js';
import {card, empty, html, region, table} from './dom.js';
import {age, searchAddress, stateBadge} from './format.js';
import {retireButton} from './verbs.js';

function operation([name, {required = [], reserves, compensable, function: isFunction}]) {
  const traits = [isFunction && 'function', reserves && 'try, confirm, cancel', compensable && 'can be compensated'].filter(Boolean);
  return html('div', {}, html('code', {}, `${name}(${required.join(', ')})`), traits.length > 0 && html('small', {}, ` ${traits.join('; ')}`));
}

function draw(agents) {
  if (!agents.length) return card('', empty('No agent has registered. Start one with “agent --config FILE”.'));
  return card('', table(['Name', 'Status', 'Replicas', 'Resource', 'Operations', 'Work', ''], agents.map(agent => [
    html('strong', {}, agent.name),
    [stateBadge(agent.online ? 'online' : 'offline'), agent.last_seen && html('small', {}, ' last seen ', age(agent.last_seen))],
    agent.replicas,
    [agent.resource, !agent.can_prepare && html('small', {}, ' cannot prepare')],
    Object.entries(agent.operations ?? {}).map(operation),
    html('a', {href: searchAddress({agent: agent.name, unfinished: true})}, 'List unfinished'),
    !agent.online && html('div', {class: 'compact'}, retireButton(agent.name)),
  ])));
}

export function agentsPage() {
  const list = region();
  return {
    title: 'Agents',
    element: [html('h1', {}, 'Agents'), list.element],
    async refresh() {
      const agents = (await api.agents()).map(agent => ({...agent, last_seen: !agent.online && agent.last_seen}));
      list.show(agents.sort((a, b) => a.online - b.online), draw);
    },
  };
}
