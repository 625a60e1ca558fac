// JSON whose numbers keep their digits. JavaScript would round 9007199254740993, and shorten 1.10.

// A number that would change is kept as its text, which JSON.stringify writes back.
export function decode(text) {
  return JSON.parse(text, (_, value, {source}) => (typeof value === 'number' && JSON.stringify(value) !== source ? JSON.rawJSON(source) : value));
}

// Verbatim is a value that an operator has typed, and that is sent as it stands.
export class Verbatim {
  constructor(text) {
    try {
      JSON.parse(text);
    } catch {
      throw new Error('Nothing was done, as the value is not JSON. A text needs double quotes around it.');
    }
    this.text = text;
  }
}

export function encode(body) {
  const members = Object.entries(body).filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${JSON.stringify(name)}:${value instanceof Verbatim ? value.text : JSON.stringify(value)}`);
  return `{${members.join(',')}}`;
}
