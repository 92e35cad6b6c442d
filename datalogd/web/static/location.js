// The view's parameters, and requests to the API. The parameters are kept after the # in
// the address, so that any view can be bookmarked.

/** Parameters as a query string. A list repeats its name, and null is left out. */
export function query(parameters) {
  const entries = Object.entries(parameters).flatMap(([name, value]) =>
    [value ?? []].flat().map((each) => [name, each]),
  );
  return new URLSearchParams(entries).toString();
}

export function here() {
  const given = new URLSearchParams(location.hash.slice(1));
  return { ...Object.fromEntries(given), field: given.getAll("field") };
}

/** A link to this view, with some changes. */
export const link = (changes) => `#${query({ ...here(), ...changes })}`;

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Parse JSON. An integer that a Number would round is kept as a string of digits. */
function parse(text) {
  const exact = (key, value, { source } = {}) =>
    /^(value|number|\d+)$/.test(key) && /^-?\d{16,}$/.test(source) ? source : value;
  return JSON.parse(text, /[:,[]-?\d{16}/.test(text) ? exact : undefined);
}

export async function get(path, parameters, signal) {
  // The document's own address may hold a password, which fetch would refuse.
  const url = new URL(`api/${path}?${query(parameters)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal });
  if (response.ok) return parse(await response.text());
  const body = await response.json().catch(() => ({}));
  throw new Refused(response.status, body.error ?? `status ${response.status}`);
}
