// Trouble in groups that have one cause each. The server lists the worst first.
import {bulkButtons} from './bulk.js';
import {badge, card, empty, html} from './dom.js';
import {age, count, idLink, searchAddress, words} from './format.js';

// Many groups of one kind must not push the next kind out of sight.
const mostOfAKind = 5;
const kinds = {
  damaged: {tone: 'bad', filter: {attention: true, outcome: 'damaged'}, verbs: ['forget'], advice: 'Nothing mends damage by itself. Correct the data, and then forget the transaction.'},
  in_doubt: {tone: 'warn', filter: {in_doubt: true}, advice: 'Locks are held meanwhile. Bring back whoever has the decision. Force only if that cannot be done.'},
  stuck: {tone: 'bad', filter: {stuck: true}, verbs: ['retry', 'cancel', 'terminate'], advice: 'Mend the cause, and then retry. Retrying is always safe.'},
  offline: {tone: 'warn', verbs: ['cancel', 'terminate'], advice: 'Bring the agent back, and the work goes on by itself.'},
  resync: {tone: 'busy', advice: 'Bring the agent back. The decision is final, and is repeated until it arrives.'},
};

export const describeGroup = ({summary, cause}) => (cause ? `${summary}: ${cause}` : summary);

function drawGroup(group) {
  const {tone = 'warn', verbs = [], advice} = kinds[group.kind] ?? {};
  const useful = verbs.filter(verb => !(verb === 'cancel' && group.undoing));
  const filter = {trouble: group.key};
  return html('li', {class: tone},
    html('div', {class: 'line'}, badge(words(group.kind), tone), html('a', {class: 'summary', href: searchAddress(filter)}, group.summary),
      html('span', {class: 'when'}, group.count > 1 && 'the oldest, ', idLink(group.example), group.count > 1 && ',', ' began ', age(group.oldest))),
    group.cause && html('p', {}, group.cause),
    advice && html('p', {class: 'advice'}, advice),
    group.count > 1 && verbs.length > 0 && html('div', {class: 'buttons compact'}, bulkButtons(filter, describeGroup(group), useful)));
}

function drawKind([kind, groups]) {
  const rest = groups.slice(mostOfAKind);
  return [groups.slice(0, mostOfAKind).map(drawGroup), rest.length > 0 && html('li', {class: kinds[kind]?.tone},
    html('a', {href: searchAddress(kinds[kind]?.filter ?? {attention: true})}, `${count(rest.length, 'more group')} of the kind “${words(kind)}”`))];
}

export function drawTrouble(groups) {
  return card('Needs attention', groups.length === 0
    ? empty('Nothing is in doubt, stuck, damaged, in resync or waiting for an offline agent.')
    : html('ul', {class: 'attention'}, Object.entries(Object.groupBy(groups, group => group.kind)).map(drawKind)));
}
