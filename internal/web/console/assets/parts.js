// The branches of a transaction, or the steps of a saga, with what each was given and has returned.
import {badge, card, html, table} from './dom.js';
import {addressOf, age, agentName, count, idLink, stateBadge, stepBadge, stepKind, wholeAddressOf, words} from './format.js';
import {drawGraph, fold, intoColumns} from './graph.js';
import {stepButtons} from './verbs.js';

// A longer saga lists only the steps that its graph shows, and those that have an error.
const mostRows = 50;

const notes = (...items) => items.filter(Boolean).map(item => html('div', {}, item));

// A line breaks after a comma where it can, so that a number stays in one piece.
function value(json) {
  const text = JSON.stringify(json);
  return text && text !== '{}' && html('code', {class: 'value'}, text.split(/(?<=,)/).map(piece => [piece, html('wbr')]));
}

const operation = (name, args) => html('div', {}, name, value(args));
const operations = (branches = [], prefix = '') => branches.map(({agent, op, args}) => operation(`${prefix}${agent} · ${op}`, args));

export function drawBranches(branches) {
  return card('Branches', table(['Agent', 'State', 'Operations and arguments', 'Returned', 'Notes'], branches.map(branch => [
    html('strong', {}, agentName(branch.agent)),
    [stateBadge(branch.state), branch.damaged && [' ', badge('against the decision', 'bad')]],
    [branch, ...(branch.more ?? [])].map(({op, args}) => operation(op, args)),
    (branch.results ?? []).map(value),
    notes(
      branch.last_agent && 'last agent: its own commit decides', branch.via && `called by ${branch.via}`,
      branch.forced && `forced to be ${words(branch.forced.outcome)} by ${branch.forced.by}`, branch.error && `retrying after: ${branch.error}`),
  ])));
}

function stepRow(result, step) {
  const buttons = stepButtons(result, step);
  return [
    html('strong', {}, step.name), stepBadge(step),
    [operation(stepKind(step), step.args), operations(step.branches), operations(step.undo, 'to undo: ')],
    value(step.result),
    notes(
      step.error && (step.failures ? `${count(step.failures, 'failure')}, the last: ${step.error}` : step.error),
      step.offline && `waits for ${step.offline}, which is offline`,
      step.next_try && ['next try ', age(step.next_try)], step.until && [step.signal ? 'times out ' : 'wakes ', age(step.until)],
      step.done_by && `${step.state === 'compensated' ? 'compensated by hand' : words(step.state)}, says ${step.done_by}`,
      step.transaction && [step.child ? 'runs as the saga ' : 'runs as ', idLink(step.transaction)],
      buttons.length > 0 && html('div', {class: 'buttons compact'}, buttons)),
  ];
}

export function drawSteps(result, showsAll) {
  const {id, steps} = result;
  const whole = intoColumns(steps);
  const folded = fold(whole);
  const columns = showsAll ? whole : folded;
  const drawn = new Set(columns.flat());
  const failed = new Set(steps.filter(step => step.error).slice(-mostRows));
  const listed = steps.filter(step => steps.length <= mostRows || drawn.has(step) || failed.has(step));
  return card('Steps', drawGraph(columns),
    table(['Step', 'State', 'Operation and arguments', 'Returned', 'Notes'], listed.map(step => stepRow(result, step))),
    folded.flat().some(node => node.folded) && html('p', {class: 'more'}, showsAll
      ? html('a', {href: addressOf(id)}, 'Show fewer steps')
      : html('a', {href: wholeAddressOf(id)}, `Show all ${count(steps.length, 'step')}`)));
}
