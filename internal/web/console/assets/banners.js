// What matters on every page: a lost connection, and a journal that has lost entries.
import {html, region} from './dom.js';
import {acceptJournalButton} from './verbs.js';

const [connection, journal] = [region(), region()];
document.querySelector('#banners').append(connection.element, journal.element);

export function showFailure(error) {
  document.body.classList.toggle('stale', Boolean(error));
  connection.show(error?.message, message => message && html('div', {class: 'banner warn'},
    html('p', {}, html('strong', {}, 'This page is not up to date. '), message)));
}

export function showAlarms(shards) {
  const alarms = shards.map(shard => shard.alarm).filter(Boolean);
  journal.show(alarms, () => alarms.length > 0 && html('div', {class: 'banner bad'},
    html('div', {},
      html('p', {}, html('strong', {}, 'The journal has lost entries. '),
        'Its shard takes no new work, and rolls nothing back by presumption. If there is a newer copy of the store, put that back. Otherwise settle the branches in doubt, and then accept the journal.'),
      alarms.map(alarm => html('p', {class: 'detail'}, alarm))),
    acceptJournalButton()));
}
