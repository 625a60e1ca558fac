// Dialogs, and the question that comes before each of the operator's verbs.
import {html, setContent} from './dom.js';

export function showDialog(title, ...content) {
  const dialog = html('dialog', {'aria-label': title, onclose: () => dialog.remove()}, html('h2', {}, title), content);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

// ask shows a form until submit succeeds, and gives false if it is dismissed. An error of submit
// is shown in the form. The focus starts on a field or on Close, never on the action.
export function ask({title, content, action, risky = false, submit}) {
  const failure = html('p', {class: 'failure', role: 'alert'});
  const confirm = html('button', {type: 'submit', class: risky ? 'danger' : 'primary'}, action);
  const close = html('button', {type: 'button', onclick: () => dialog.close()}, 'Close');
  const form = html('form', {class: 'question', onsubmit}, content, failure, html('div', {class: 'buttons'}, close, confirm));
  const dialog = showDialog(title, form);
  if (risky) close.focus();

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

  return new Promise(resolve => dialog.addEventListener('close', () => resolve(dialog.returnValue === 'done')));
}

export function field(label, attributes) {
  return html('label', {class: 'field'}, label, html('input', {required: true, spellcheck: 'false', ...attributes}));
}

// confirmVerb says what a verb does and risks, and then runs it with what was typed into its fields.
export function confirmVerb({label, effect, risk, fields = [], anonymous = false}, subject, run) {
  return ask({
    title: `${label}?`, action: label, risky: Boolean(risk),
    content: [
      subject && html('p', {class: 'subject'}, subject),
      risk && html('p', {class: 'risk'}, html('strong', {}, 'Risk. '), risk),
      html('p', {}, effect),
      fields.map(({label: text, ...attributes}) => field(text, {autocomplete: 'off', ...attributes})),
      !anonymous && field('Your name, for the record', {name: 'by', value: localStorage.getItem('operator') ?? '', maxlength: 100}),
    ],
    async submit(typed) {
      if (typed.by) localStorage.setItem('operator', typed.by);
      await run(typed);
      dispatchEvent(new Event('refresh'));
    },
  });
}

export function verbButton({label, risk}, onclick) {
  return html('button', {type: 'button', class: risk ? 'risky' : 'primary', onclick}, `${label}…`);
}
