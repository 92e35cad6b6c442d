// Round numbers and round times, for axes.

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const STEPS = [
  ...[1, 10, 100].flatMap((ms) => [ms, 2 * ms, 5 * ms]),
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((n) => n * unit)),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14].map((n) => n * DAY),
];
const MONTHS = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 6000, 24000, 120000];

function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  const count = Math.min(Math.floor(to / step) - first + 1, 50);
  return Array.from({ length: count }, (_, n) => (first + n) * step);
}

/** The ends of an axis that holds some values, and its ticks as [value, label]. */
export function valueAxis(values) {
  let [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  // Halve before subtracting, since high - low can overflow to Infinity.
  const half = high / 2 - low / 2;
  const margin = half > Math.abs(high) * 1e-13 ? half / 8 : Math.abs(high) / 20 || 1;
  [low, high] = [Math.max(low - margin, -Number.MAX_VALUE), Math.min(high + margin, Number.MAX_VALUE)];
  const rough = high / 4 - low / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((n) => n * power >= rough * 0.8) ?? 10);
  const label = (value) => {
    const plain = String(Number(value.toPrecision(14)));
    const short = Number(plain).toExponential();
    return plain.length > 7 && short.length < plain.length ? short : plain;
  };
  return { low, high, ticks: multiples(step, low, high).map((value) => [value, label(value)]) };
}

/** At most about `count` ticks as [time, label], at round readings of a zone's clocks. */
export function timeTicks(since, until, count, zone) {
  // When summer time ends, the clocks may show less at `until` than they did before.
  const offsets = [since, until].map((time) => zone.offset(time));
  const [first, last] = [since + Math.min(...offsets), until + Math.max(...offsets)];
  const rough = (until - since) / count;
  const step = STEPS.find((each) => each >= rough);
  if (step <= HOUR) {
    // These stay evenly spaced through an hour that is skipped or repeated.
    return multiples(step, since + offsets[0], until + offsets[0])
      .map((reading) => reading - offsets[0])
      .map((time) => [time, tickLabel(zone.reading(time), step)]);
  }
  const ticks = step
    ? multiples(step, first, last).map((reading) => [reading, tickLabel(reading, step)])
    : monthTicks(first, last, rough);
  return ticks
    .map(([reading, label]) => [zone.times(reading)[0], label])
    .filter(([time]) => time >= since && time <= until);
}

const text = (reading) => new Date(reading).toISOString();

function tickLabel(reading, step) {
  const [from, to] = step < SECOND ? [14, 23] : [11, step < MINUTE ? 19 : 16];
  return reading % DAY ? text(reading).slice(from, to) : text(reading).slice(0, 10);
}

function monthTicks(first, last, rough) {
  const months = MONTHS.find((each) => each * 30 * DAY >= rough) ?? MONTHS.at(-1);
  const month = (reading) => 12 * new Date(reading).getUTCFullYear() + new Date(reading).getUTCMonth();
  return multiples(months, month(first - 1) + 1, month(last))
    .map((n) => new Date(0).setUTCFullYear(Math.floor(n / 12), n % 12, 1))
    .map((reading) => [reading, text(reading).slice(0, months < 12 ? 7 : 4)]);
}
