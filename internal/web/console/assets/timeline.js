// A timeline has a lane for each agent, and a row for each event. Rows are not to scale, since one
// transaction can have both microseconds and hours. A long pause gets a row of its own.
import {html, svg} from './dom.js';
import {describe} from './events.js';
import {agentName, agentsOf, count, duration, wholeAddressOf} from './format.js';

const laneWidth = 104;
// The middle of a row's first line.
const y = 15;
const longPauseMicros = 1_000_000;
// A longer timeline shows its end.
const mostEvents = 40;

const centre = lane => lane * laneWidth + laneWidth / 2;

function arrow(from, to, dashed) {
  const direction = Math.sign(to - from);
  const tip = centre(to) - direction * 2;
  return [
    svg('line', {class: dashed ? 'message dashed' : 'message', x1: centre(from), x2: tip - direction * 6, y1: y, y2: y}),
    svg('path', {d: `M${tip} ${y}l${-direction * 9} -4.5v9z`}),
  ];
}

function marks({to = [], from, at, dashed}, laneOf) {
  const dot = lane => svg('circle', {cx: centre(lane), cy: y, r: 4});
  if (from) return [arrow(laneOf(from), 0, dashed), dot(laneOf(from))];
  if (to.length) return [to.map(agent => arrow(0, laneOf(agent), dashed)), dot(0)];
  return svg('path', {d: `M${centre(at ? laneOf(at) : 0)} ${y - 7}l7 7-7 7-7-7z`});
}

export function drawTimeline(result, showsAll) {
  const agents = [...new Set([...agentsOf(result), ...result.timeline.map(event => event.agent).filter(Boolean)])];
  const lanes = ['coordinator', ...agents.map(agentName)];
  const laneOf = agent => agents.indexOf(agent) + 1;
  const style = {width: `${lanes.length * laneWidth}px`};
  const row = (classes, time, drawing, ...text) => html('li', {class: classes},
    html('span', {class: 'at'}, time),
    html('span', {class: 'lanes', style}, svg('svg', {'aria-hidden': 'true'},
      lanes.map((_, lane) => svg('line', {class: 'lane', x1: centre(lane), x2: centre(lane), y1: 0, y2: '100%'})), drawing)),
    html('span', {class: 'text'}, text));

  const rows = result.timeline.map((event, index) => {
    const description = describe(result, index);
    const pause = event.us - (result.timeline[index - 1]?.us ?? event.us);
    return [
      pause >= longPauseMicros && row('pause', '', [], `${duration(pause / 1000)} later`),
      row(`${description.tone}${description.major ? ' major' : ''}`, duration(Math.max(0, event.us) / 1000), marks(description, laneOf),
        description.text, event.repeats && html('small', {}, ` × ${event.repeats + 1}`)),
    ];
  });
  const earlier = showsAll ? 0 : Math.max(0, rows.length - mostEvents);
  return html('div', {class: 'scroll'}, html('ol', {class: 'timeline'},
    html('li', {class: 'heads'}, html('span', {class: 'at'}), lanes.map(name => html('span', {title: name, style: {width: `${laneWidth}px`}}, name))),
    earlier > 0 && row('pause', '', [], html('a', {href: wholeAddressOf(result.id)}, `Show ${count(earlier, 'earlier event')}`)),
    rows.slice(earlier), !result.finished && row('pause', '', [], 'not finished')));
}
