// A saga as its graph: each step stands one column to the right of the last one that it follows.
import {html, svg} from './dom.js';
import {count, isFunction, stepBadge, stepKind, toneOf, words} from './format.js';

const [width, height, gapX, gapY] = [164, 84, 36, 16];
// So many fit on a page without scrolling.
const [mostColumns, mostRows] = [6, 4];

export function intoColumns(steps) {
  const byName = new Map(steps.map(step => [step.name, step]));
  const known = new Map();
  const columnOf = step => {
    if (!known.has(step)) known.set(step, Math.max(-1, ...(step.after ?? []).map(name => columnOf(byName.get(name)))) + 1);
    return known.get(step);
  };
  const columns = [];
  for (const step of steps) (columns[columnOf(step)] ??= []).push(step);
  return columns;
}

// A function runs for as long as its saga, so only its trouble makes it worth a look.
function urgency(step) {
  if (step.stuck || step.offline) return 3;
  if (isFunction(step) || toneOf(step.state) !== 'busy') return 0;
  return step.error ? 2 : 1;
}

// fold keeps both ends of a large graph, and the place where the saga stands. One node stands for each stretch of other steps.
export function fold(columns) {
  const byUrgency = steps => steps.toSorted((a, b) => urgency(b) - urgency(a));
  const last = columns.length - 1;
  const urgencies = columns.map(steps => Math.max(...steps.map(urgency)));
  const focus = urgencies.lastIndexOf(Math.max(...urgencies));
  const isKept = i => columns.length <= mostColumns || [0, focus - 1, focus, last].includes(i) || (focus === last && i >= last - 3);
  const kept = [];
  columns.forEach((steps, i) => {
    if (!isKept(i)) {
      if (isKept(i - 1)) kept.push([{folded: []}]);
      kept.at(-1)[0].folded.push(...steps);
    } else if (steps.length > mostRows) {
      const sorted = byUrgency(steps);
      kept.push([...sorted.slice(0, mostRows - 1), {folded: sorted.slice(mostRows - 1)}]);
    } else {
      kept.push(steps);
    }
  });
  return kept;
}

// An edge that skips a column runs below the steps, or it would seem to end at one of them.
function edge(from, to, floor) {
  const [x1, y1, x2, y2] = [from.x + width, from.y + height / 2, to.x - 8, to.y + height / 2];
  const bend = (xa, ya, xb, yb) => `C${(xa + xb) / 2} ${ya} ${(xa + xb) / 2} ${yb} ${xb} ${yb}`;
  const course = to.column - from.column === 1
    ? bend(x1, y1, x2, y2)
    : `${bend(x1, y1, x1 + gapX - 8, floor)}H${to.x - gapX}${bend(to.x - gapX, floor, x2, y2)}`;
  return [svg('path', {class: 'edge', d: `M${x1} ${y1}${course}`}), svg('path', {class: 'tip', d: `M${to.x} ${y2}l-9 -4.5v9z`})];
}

function drawNode({node, x, y}) {
  const style = {left: `${x}px`, top: `${y}px`, width: `${width}px`, height: `${height}px`};
  if (node.folded) {
    const states = Object.entries(Object.groupBy(node.folded, step => (step.stuck ? 'stuck' : step.state)));
    return html('div', {class: 'node folded idle', style}, html('strong', {}, count(node.folded.length, 'step')),
      states.slice(0, 3).map(([state, steps]) => html('small', {}, `${steps.length.toLocaleString('en')} ${words(state)}`)));
  }
  return html('div', {class: `node ${node.stuck ? 'bad' : node.offline ? 'warn' : toneOf(node.state)}`, style, title: `${node.name}: ${stepKind(node)}`},
    html('strong', {}, node.name, node.pivot && html('small', {title: 'The point of no return'}, ' ◆ pivot')),
    html('small', {}, stepKind(node)), html('span', {}, stepBadge(node)));
}

export function drawGraph(columns) {
  const rows = Math.max(...columns.map(nodes => nodes.length));
  const size = {width: columns.length * (width + gapX) - gapX, height: rows * (height + gapY)};
  const places = columns.flatMap((nodes, column) => nodes.map((node, row) => ({
    node, steps: node.folded ?? [node], column, x: column * (width + gapX), y: (row + (rows - nodes.length) / 2) * (height + gapY),
  })));
  const placeOf = new Map(places.flatMap(place => place.steps.map(step => [step.name, place])));
  const edges = places.map(to => [...new Set(to.steps.flatMap(step => step.after ?? []).map(name => placeOf.get(name)))]
    .filter(from => from !== to).map(from => edge(from, to, size.height - gapY / 2)));
  return html('div', {class: 'scroll'}, html('div', {class: 'graph', style: {width: `${size.width}px`, height: `${size.height}px`}},
    svg('svg', {...size, 'aria-hidden': 'true'}, edges), places.map(drawNode)));
}
