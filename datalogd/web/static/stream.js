// One stream: its plot, its latest record and its gaps.

import { byId, el, pairs, show } from "./dom.js";
import { get, here, link, query, Refused } from "./location.js";
import { Plot } from "./plot.js";
import { ago, counted, drift, length, moment, reading, sentence, states, whole } from "./words.js";

const RANGES = { "1m": "1 min", "10m": "10 min", "1h": "Hour", "1d": "Day", "7d": "Week", "30d": "Month", all: "All" };
const MOST_FIELDS = 8;
const LAST_MS = Date.parse("9999-12-28T00:00Z");
const FIRST_MS = Date.parse("0001-01-04T00:00Z");

const iso = (ms) => new Date(Math.min(Math.max(ms, FIRST_MS), LAST_MS)).toISOString();
const between = (since, until) => link({ last: null, since: iso(since), until: iso(until) });
const plot = new Plot(byId("plot"), (since, until) => location.assign(between(since, until)));

let drawn = {};

export async function stream(place, signal, reveal) {
  const path = `streams/${encodeURIComponent(place.stream)}`;
  const facts = await get(path, {}, signal);
  if (drawn.path !== path) {
    drawn = { path, usualRange: usualRange(facts) };
    ["fields", "steps", "caption"].forEach((id) => show(byId(id)));
    byId("plot-note").hidden = true;
    byId("download").removeAttribute("href");
    plot.clear();
  }
  const last = place.since ? null : (place.last ?? drawn.usualRange);
  const range = { since: place.since, until: place.until, last: last === "all" ? null : last };
  showFacts(facts);
  showRanges(last);
  reveal();
  const wanted = { ...range, field: place.field, slices: plot.slices };
  const key = `${facts.records} ${query(wanted)}`;
  if (key !== drawn.key) {
    try {
      showSeries(await get(`${path}/series`, wanted, signal), path, last);
    } catch (error) {
      if (!(error instanceof Refused && error.status === 400)) throw error;
      showRefusal(error, path, range, facts);
    }
    drawn.key = key;
  }
  return facts.time;
}

/** The range to show first. It is longer for a station that calls less often. */
function usualRange({ stale_after: seconds }) {
  const ranges = [[61, "1m"], [70, "10m"], [200, "1h"], [9000, "1d"]];
  return ranges.find(([most]) => (seconds ?? Infinity) < most)?.[1] ?? "7d";
}

function showFacts(facts) {
  const { latest, time, newest_gaps: gaps } = facts;
  document.title = `${facts.station} · ${facts.table} · datalogd`;
  show(byId("name"), el("bdi", facts.station), " ",
    el("span.quiet", el("bdi", facts.source), " · ", el("bdi", facts.table)));
  show(byId("states"), states(facts));
  show(byId("facts"), pairs([
    ["Last heard", ago(time, facts.last_heard)],
    ["Silent after", facts.stale_after === null ? "never" : length(facts.stale_after)],
    ["Clock", facts.clock_offset === null ? null : drift(facts.clock_offset)],
    ["Records", whole(facts.records)],
    ["With doubtful times", facts.suspect_records > 0 && whole(facts.suspect_records)],
    ["Gaps", facts.gaps ? whole(facts.gaps) : "none"],
    ["Missing records", facts.gaps > 0 && whole(facts.missing)],
    ["Protocol", latest?.protocol || null],
  ]));
  show(byId("latest"), pairs(
    latest?.fields
      ? [
          ["Time (UTC)", moment(latest.time)],
          ["Number", latest.number],
          ...latest.fields.map(({ name, value, unit }) => [name, reading(value, unit)]),
        ]
      : [["Not available", latest?.error ?? "retention has removed it"]],
  ));
  byId("gaps-card").hidden = !gaps.length;
  show(byId("gaps"), gaps.map(gapItem));
}

function gapItem({ first, last, since, until }) {
  const [from, to] = [since, until].map(Date.parse);
  const margin = Math.max(5 * (to - from), 1000);
  return el("li.title",
    el("a", { href: between(from - margin, to + margin) }, first === last ? `${first}` : `${first}–${last}`),
    el("small.quiet", moment(since)));
}

function showRanges(chosen) {
  show(byId("ranges"), Object.entries(RANGES).map(([last, label]) =>
    el("a.button", { href: link({ last, since: null, until: null }), "aria-current": last === chosen && "true" }, label)));
}

function showSeries(answer, path, last) {
  const { series, records, earlier, later } = answer;
  const [since, until] = [answer.since, answer.until].map(Date.parse);
  const width = Math.max(until - since, 1000);
  // The Earlier and Later links skip over times that have no records.
  const [before, after] = [earlier, later].map(Date.parse);
  show(byId("steps"),
    el("a.button", { href: earlier && between(before + 1 - width, before + 1) }, "Earlier"),
    el("a.button", { href: later && between(after, after + width) }, "Later"));
  showFields(answer.available, series.map((each) => each.name));
  byId("download").href = `api/${path}/export.csv?${query({ since: answer.since, until: answer.until })}`;
  if (!byId("exact").contains(document.activeElement)) {
    byId("since").value = iso(since).slice(0, 19);
    byId("until").value = iso(until + 999).slice(0, 19);
  }
  note(
    (!answer.available.length && "This stream has no numbers to plot.") ||
      (!records && "There are no records in this range."),
  );
  // If the records begin late in the range, start the plot there so they fill its width.
  const firsts = series.flatMap(({ points }) => points.slice(0, 1).map(([time]) => time));
  const start = last && !earlier && firsts.length ? Math.min(...firsts) : since;
  plot.draw(records ? series : [], Math.min(start, until - 1), until);
  show(byId("caption"),
    `${counted(records, "record")} from ${moment(start)} to ${moment(until)} UTC`,
    answer.thinned ? ", downsampled with peaks kept." : ".", last && " Live.",
    records > 1 && el("span.mouse", " Drag to zoom in."));
}

function showRefusal(error, path, { since, until, last }, facts) {
  plot.clear();
  ["steps", "caption"].forEach((id) => show(byId(id)));
  note(`${sentence(error.message)}.`);
  // A range with too many records to plot can still be downloaded.
  const seconds = parseFloat(last) * { m: 60, h: 3600, d: 86400 }[last?.at(-1)];
  const start = Date.parse(facts.latest?.time) - 1000 * seconds;
  const range = { since: Number.isFinite(start) ? iso(start) : since, until };
  byId("download").href = `api/${path}/export.csv?${query(range)}`;
}

function note(text) {
  byId("plot-note").hidden = !text;
  show(byId("plot-note"), text);
}

function showFields(available, chosen) {
  drawn.fields = chosen;
  const isFixed = (name) => chosen.length === (chosen.includes(name) ? 1 : MOST_FIELDS);
  show(byId("fields"), available.map((name) =>
    el(`button.chip.${chosen.includes(name) ? `ink${chosen.indexOf(name)}` : "off"}`,
      { value: name, "aria-pressed": `${chosen.includes(name)}`, "aria-disabled": `${isFixed(name)}` }, name)));
}

byId("fields").addEventListener("click", ({ target }) => {
  if (!target.matches("[aria-disabled=false]")) return;
  const chosen = here().field.length ? here().field : drawn.fields;
  const others = chosen.filter((name) => name !== target.value);
  location.replace(link({ field: others.length < chosen.length ? others : [...chosen, target.value] }));
});
byId("exact").addEventListener("submit", (event) => {
  event.preventDefault();
  location.assign(between(...["since", "until"].map((id) => Date.parse(`${byId(id).value}Z`))));
});
