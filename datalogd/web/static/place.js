// Where we are, which lives after the # so that any view can be bookmarked; and the API.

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

/** JSON, but a 64-bit value that a Number would round stays as its digits. */
function parse(text) {
  const exact = (key, value, { source } = {}) =>
    key === "value" && /^-?\d{16,}$/.test(source) ? source : value;
  return JSON.parse(text, /"value":-?\d{16}/.test(text) ? exact : undefined);
}

export async function get(path, parameters, signal) {
  // Not relative to the document's address, which may hold a password.
  const url = new URL(`api/${path}?${query(parameters)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal });
  if (response.ok) return parse(await response.text());
  const body = await response.json().catch(() => ({}));
  throw new Refused(response.status, body.error ?? `status ${response.status}`);
}
