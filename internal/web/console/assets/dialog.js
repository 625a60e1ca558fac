import {html, setContent} from './dom.js';

// ask shows a form until submit succeeds, and gives false if it is dismissed. An error of submit
// is shown in the form. The focus starts on a field or on Close, never on the action.
export function ask({title, content, action, risky = false, submit}) {
  return new Promise(resolve => {
    const failure = html('p', {class: 'failure', role: 'alert'});
    const confirm = html('button', {type: 'submit', class: risky ? 'danger' : 'primary'}, action);
    const close = html('button', {type: 'button', onclick: () => dialog.close()}, 'Close');
    const form = html('form', {onsubmit}, html('h2', {}, title), content, failure, html('div', {class: 'buttons'}, close, confirm));
    const dialog = html('dialog', {'aria-label': title, onclose}, form);

    async function onsubmit(event) {
      event.preventDefault();
      confirm.disabled = true;
      try {
        await submit(Object.fromEntries(new FormData(form)));
        dialog.close('done');
      } catch (error) {
        setContent(failure, error.message);
      }
      confirm.disabled = false;
    }

    function onclose() {
      dialog.remove();
      resolve(dialog.returnValue === 'done');
    }

    document.body.append(dialog);
    dialog.showModal();
    if (risky) close.focus();
  });
}

export function field(label, attributes) {
  return html('label', {class: 'field'}, label, html('input', {required: true, spellcheck: 'false', ...attributes}));
}
