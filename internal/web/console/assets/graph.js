// A saga as its graph: each step stands one column to the right of the last one that it follows.
import {badge, html, svg} from './dom.js';
import {agentName, stateBadge, toneOf} from './format.js';

const [width, height, gapX, gapY] = [176, 84, 44, 16];

function layOut(steps) {
  const byName = new Map(steps.map(step => [step.name, step]));
  const places = new Map();
  const filled = [];
  const place = step => {
    if (!places.has(step.name)) {
      const column = Math.max(-1, ...(step.after ?? []).map(name => place(byName.get(name)).column)) + 1;
      filled[column] = (filled[column] ?? 0) + 1;
      places.set(step.name, {column, row: filled[column] - 1});
    }
    return places.get(step.name);
  };
  steps.forEach(place);
  const rows = Math.max(...filled);
  for (const spot of places.values()) {
    spot.x = spot.column * (width + gapX);
    spot.y = (spot.row + (rows - filled[spot.column]) / 2) * (height + gapY);
  }
  return {places, width: filled.length * (width + gapX) - gapX, height: rows * (height + gapY)};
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

function node(step, {x, y}) {
  const work = step.agent ? [agentName(step.agent), step.op].filter(Boolean).join(' · ') : 'two-phase transaction';
  const style = {left: `${x}px`, top: `${y}px`, width: `${width}px`, height: `${height}px`};
  return html('div', {class: `node ${step.stuck ? 'bad' : toneOf(step.state)}`, style, title: `${step.name}: ${work}`},
    html('strong', {}, step.name, step.pivot && html('small', {title: 'The point of no return'}, ' ◆ pivot')),
    html('small', {}, work),
    html('span', {}, step.stuck ? badge(step.state === 'compensating' ? 'stuck undoing' : 'stuck', 'bad') : stateBadge(step.state)));
}

export function drawGraph(steps) {
  const {places, ...size} = layOut(steps);
  const edges = steps.map(step => (step.after ?? []).map(name => edge(places.get(name), places.get(step.name), size.height - gapY / 2)));
  return html('div', {class: 'scroll'}, html('div', {class: 'graph', style: {width: `${size.width}px`, height: `${size.height}px`}},
    svg('svg', {...size, 'aria-hidden': 'true'}, edges), steps.map(step => node(step, places.get(step.name)))));
}
