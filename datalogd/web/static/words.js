// Formatting numbers, times and states for people to read.

import { el, tag } from "./dom.js";

export const whole = (count) => count.toLocaleString("en");
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

const LENGTHS = [[31557600, "years"], [86400, "days"], [3600, "h"], [60, "min"]];

export function length(seconds) {
  const [size, unit] = LENGTHS.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${whole(Math.round(seconds / size))} ${unit}`;
}

/** How long ago a time was. `now` comes from the collector, as the browser's clock may differ. */
export function ago(now, time) {
  if (!time) return "never";
  const seconds = (Date.parse(now) - Date.parse(time)) / 1000;
  const text = seconds < 3 ? "just now" : `${length(seconds)} ago`;
  return el("time", { datetime: time, title: `${moment(time)} UTC` }, text);
}

export function moment(time, exact = false) {
  const text = new Date(time).toISOString().replace("T", " ").slice(0, -1);
  return exact && !text.endsWith(".000") ? text : text.slice(0, -4);
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  const amount = Number((bytes / 1000 ** power).toPrecision(3));
  return `${amount} ${["bytes", "kB", "MB", "GB", "TB"][power]}`;
}

export function reading(value, unit, digits = 17) {
  if (value === null) return "–";
  const isReal = typeof value === "number" && !Number.isInteger(value);
  return `${isReal ? Number(value.toPrecision(digits)) : value}${unit ? ` ${unit}` : ""}`;
}

export function drift(offset) {
  if (Math.abs(offset) < 2) return "right";
  return `${length(Math.abs(offset))} ${offset > 0 ? "fast" : "slow"}`;
}

/** A tag for each thing that is wrong with a stream. */
export function states({ problems, retired, clock_offset: offset, missing }) {
  const tags = {
    silent: () => tag("error", "Silent"),
    clock: () => tag("warning", `Clock ${Math.abs(offset) > 60 ? drift(offset) : "wrong"}`),
    gaps: () => tag("warning", `${whole(missing)} missing`),
  };
  if (retired) return tag("quiet", "Retired");
  return problems.length ? problems.map((name) => tags[name]()) : tag("good", "OK");
}
