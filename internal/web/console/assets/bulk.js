// A verb for all transactions that match a filter: the count to confirm, the progress, and the report.
import * as api from './api.js';
import {confirmVerb, showDialog, verbButton} from './dialog.js';
import {html, setContent} from './dom.js';
import {count, idLink} from './format.js';
import {cancel, forget, retry, terminate} from './verbs.js';

const verbs = {
  retry: {...retry, action: 'Retry', noun: 'saga'},
  cancel: {...cancel, action: 'Cancel', noun: 'saga'},
  terminate: {...terminate, action: 'Terminate', noun: 'saga'},
  forget: {...forget, action: 'Forget', noun: 'transaction'},
};
const perSecond = 100;

export function bulkButtons(filter, subject, names = Object.keys(verbs)) {
  return names.map(name => verbs[name]).map(verb => verbButton({...verb, label: `${verb.action} all`}, () => offer(verb, filter, subject)));
}

async function offer(verb, filter, subject) {
  const tell = text => showDialog(`${verb.action} all`, html('p', {}, text), html('form', {method: 'dialog', class: 'buttons'}, html('button', {}, 'Close')));
  let total;
  try {
    total = await api.countAll(verb.verb, filter);
  } catch (error) {
    return tell(error.message);
  }
  if (total === 0) return tell(`Nothing that matches is in a state to ${verb.verb}.`);
  const label = `${verb.action} ${count(total, verb.noun)}`;
  const stop = new AbortController();
  return confirmVerb({...verb, label}, subject, async ({by}) => {
    try {
      follow(label, total, await api.operateAll(verb.verb, filter, {count: total, by, rate: perSecond}, stop.signal), stop);
    } catch (error) {
      if (error.code !== 'wrong_state') throw error;
      throw new Error(`Nothing was done: more than ${count(total, verb.noun)} would be affected now. Close this, and ask again for the new count.`);
    }
  });
}

// Closing the dialog ends the request, and the server then stops.
async function follow(title, confirmed, reports, stop) {
  const bar = html('progress', {max: confirmed, value: 0, 'aria-label': title});
  const [tally, ending, failures] = [html('p', {role: 'status'}), html('p', {class: 'failure', role: 'alert'}), html('ul', {class: 'report'})];
  const button = html('button', {type: 'button', onclick: () => stop.abort()}, 'Stop');
  const dialog = showDialog(title, bar, tally, ending, failures, html('div', {class: 'buttons'}, button));
  dialog.addEventListener('close', () => stop.abort());
  let [tried, total, failed] = [0, confirmed, 0];
  const showTally = () => setContent(tally, `Done: ${(tried - failed).toLocaleString('en')} of ${total.toLocaleString('en')}.`,
    failed > 0 && ` ${failed.toLocaleString('en')} could not be done, or got no answer:`);
  showTally();
  try {
    for await (const report of reports) {
      [tried, total] = [report.done, report.total];
      if (report.error) {
        failed++;
        failures.append(html('li', {}, Object.assign(idLink(report.id), {target: '_blank'}), ' ', report.error.replace(/^transaction ".*?": /, '')));
      }
      Object.assign(bar, {max: total, value: tried});
      showTally();
    }
    if (tried < total) setContent(ending, 'The server ended this early. Search again to see what is left.');
  } catch {
    setContent(ending, stop.signal.aborted ? 'You stopped it.' : 'The connection was lost.', ' A few more may have been done than are counted here.');
  }
  button.replaceWith(html('button', {type: 'button', onclick: () => dialog.close()}, 'Close'));
  dispatchEvent(new Event('refresh'));
}
