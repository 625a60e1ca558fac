// Shows the page that the address names, and keeps it up to date.
import {agentsPage} from './agents.js';
import * as api from './api.js';
import {showAlarms, showFailure} from './banners.js';
import {setContent, visible} from './dom.js';
import {addressOf, refreshAges, searchAddress} from './format.js';
import {listPage} from './list.js';
import {overviewPage} from './overview.js';
import {sampleRates} from './rates.js';
import {setUpTheme} from './theme.js';
import {transactionPage} from './transaction.js';

const pages = {'#/transactions': listPage, '#/transaction': transactionPage, '#/agents': agentsPage};
const pollEvery = 1000;

let page;
let timer;
// A poll that a newer one has overtaken schedules no other.
let polls = 0;

async function poll() {
  clearTimeout(timer);
  const own = ++polls;
  try {
    const status = await api.status();
    setContent(document.querySelector('#namespace'), status.namespace !== 'syncpoint' && status.namespace);
    refreshAges(status.time);
    sampleRates(status);
    showAlarms(status.shards);
    await page.refresh(status);
    showFailure(undefined);
  } catch (error) {
    showFailure(error);
    if (!(error instanceof api.Problem)) reportError(error);
  }
  if (own === polls && !document.hidden) timer = setTimeout(poll, pollEvery);
}

function navigate() {
  const [path, query] = location.hash.split('?');
  page = (pages[path] ?? overviewPage)(new URLSearchParams(query));
  document.title = `${visible(page.title)} · Syncpoint`;
  setContent(document.querySelector('main'), page.element);
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.hash === (path || '#/') ? 'page' : null;
  scrollTo(0, 0);
  poll();
}

// A pasted id often brings a space along, yet an id may really have one.
async function addressFor(typed) {
  const trimmed = typed.trim();
  for (const id of new Set([typed, trimmed])) {
    if (await api.lookup(id).then(() => true, () => false)) return addressOf(id);
  }
  return searchAddress(trimmed.includes('=') ? {label: trimmed} : {id_prefix: trimmed});
}

async function search(event) {
  event.preventDefault();
  const typed = event.target.elements.wanted.value;
  if (!typed) return;
  location.hash = await addressFor(typed);
  event.target.reset();
  event.target.elements.wanted.blur();
}

setUpTheme(document.querySelector('#theme'));
document.querySelector('#search').addEventListener('submit', search);
document.addEventListener('visibilitychange', poll);
addEventListener('refresh', poll);
addEventListener('hashchange', navigate);
navigate();
