// Rates are worked out here from the shards' counters, so they cover the time that the page has been open.
import {html, svg} from './dom.js';

const kept = 60;
const samples = [];
let before;

export function sampleRates(status) {
  const seconds = before && (Date.parse(status.time) - Date.parse(before.time)) / 1000;
  if (seconds < 0.5) return;
  if (before) {
    // A shard's counters start again with each owner.
    const grown = (shard, outcome) => {
      const earlier = before.shards.find(({epoch}) => epoch === shard.epoch);
      return Math.max(0, (shard.outcomes?.[outcome] ?? 0) - (earlier?.outcomes?.[outcome] ?? 0));
    };
    const sum = (...outcomes) => status.shards.flatMap(shard => outcomes.map(outcome => grown(shard, outcome))).reduce((a, b) => a + b, 0);
    samples.push({seconds, good: sum('committed', 'completed'), undone: sum('rolled_back', 'compensated', 'damaged')});
    samples.splice(0, samples.length - kept);
  }
  before = status;
}

function recentRate(tone) {
  const recent = samples.slice(-5);
  const total = key => recent.reduce((sum, sample) => sum + sample[key], 0);
  const rate = total(tone) / total('seconds');
  return recent.length ? rate.toLocaleString('en', {maximumFractionDigits: rate < 100 ? 1 : 0}) : '–';
}

export function drawRates() {
  const top = Math.max(1, ...samples.map(({good, undone, seconds}) => (good + undone) / seconds));
  const bars = samples.map(({good, undone, seconds}, i) => {
    const x = kept - samples.length + i;
    const [lower, upper] = [good / seconds / top, undone / seconds / top];
    return [
      svg('rect', {class: 'good', x, width: 0.7, y: 1 - lower, height: lower}),
      svg('rect', {class: 'undone', x, width: 0.7, y: 1 - lower - upper, height: upper}),
    ];
  });
  const figure = (tone, label) => html('div', {class: tone}, html('strong', {}, recentRate(tone)), html('span', {}, label));
  return [
    html('div', {class: 'figures'}, figure('good', 'done / s'), figure('undone', 'undone / s')),
    svg('svg', {class: 'bars', viewBox: `0 0 ${kept} 1`, preserveAspectRatio: 'none', role: 'img', 'aria-label': 'Transactions finished each second'}, bars),
  ];
}
