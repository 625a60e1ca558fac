// The form of a search. Its fields have the names of the API's parameters, and all that it does is change the address.
import {html} from './dom.js';
import {searchAddress, words} from './format.js';

const flags = {attention: 'needs attention', in_doubt: 'in doubt', stuck: 'stuck', unfinished: 'unfinished'};
const outcomes = ['pending', 'committed', 'rolled_back', 'completed', 'compensated', 'damaged'];
const states = [
  'running', 'sleeping', 'awaiting_signal', 'awaiting_answer', 'compensating', 'completed', 'compensated', 'terminated',
  'active', 'preparing', 'prepared', 'last_agent_pending', 'committing', 'committed', 'rollback_required', 'rolling_back', 'rolled_back',
];

export function drawFilters(filter) {
  const onchange = event => event.target.form.requestSubmit();
  const labelled = (label, control) => html('label', {class: 'field'}, label, control);
  const text = (label, name, placeholder, value = filter.get(name) ?? '') => labelled(label, html('input', {name, value, placeholder, spellcheck: 'false', autocomplete: 'off'}));
  const choice = (label, name, values) => labelled(label, html('select', {name, onchange}, [...new Set(['', ...values, ...filter.getAll(name)])]
    .map(value => html('option', {value, selected: value === filter.get(name)}, words(value) || 'any'))));
  const onsubmit = event => {
    event.preventDefault();
    location.hash = searchAddress([...new FormData(event.target)].filter(([, value]) => value));
  };
  return html('form', {class: 'card filters', role: 'search', onsubmit},
    text('Id starts with', 'id_prefix'),
    [...filter.getAll('label'), ''].map((label, i) => text(i ? 'And label' : 'Label', 'label', 'key=value', label)),
    text('Began since', 'since', '2h, or 2026-03-31'), text('Began until', 'until', '30m, or a date'),
    text('Agent', 'agent'), text('Operation', 'op'), text('Function', 'saga'),
    choice('Outcome', 'outcome', outcomes), choice('State', 'state', states),
    filter.has('trouble') && html('input', {type: 'hidden', name: 'trouble', value: filter.get('trouble')}),
    html('div', {class: 'flags'},
      Object.entries(flags).map(([name, label]) => html('label', {}, html('input', {type: 'checkbox', name, value: 'true', checked: filter.get(name) === 'true', onchange}), label)),
      html('span', {class: 'when'}), filter.size > 0 && html('a', {href: searchAddress({})}, 'Clear'), html('button', {class: 'primary'}, 'Search')));
}
