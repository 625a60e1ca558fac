// The tokens are sent by script and never as a cookie, so no other site can make use of them.
import {ask, field} from './dialog.js';
import {html} from './dom.js';

// The operator's token is kept only until the page is left.
let operatorToken = '';
let asking;

export function tokenFor(forOperator) {
  return (forOperator && operatorToken) || sessionStorage.getItem('token');
}

// Requests that fail together share one question.
export function askForToken(forOperator) {
  const wasWrong = forOperator ? operatorToken : sessionStorage.getItem('token');
  const variable = forOperator ? 'SYNCPOINT_HTTP_OPERATOR_TOKEN' : 'SYNCPOINT_HTTP_TOKEN';
  asking ??= ask({
    title: forOperator ? 'This needs the operator’s token' : 'This console needs a token',
    content: [
      html('p', {}, 'It is the value of ', html('code', {}, variable), ' where the coordinator runs.'),
      wasWrong && html('p', {class: 'failure'}, 'The last token was not accepted.'),
      field('Token', {name: 'token', type: 'password', autocomplete: 'off', pattern: '[ -~]+'}),
    ],
    action: 'Continue',
    submit({token}) {
      if (forOperator) operatorToken = token.trim();
      else sessionStorage.setItem('token', token.trim());
    },
  }).finally(() => { asking = undefined; });
  return asking;
}
