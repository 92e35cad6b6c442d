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

/** At most about `count` ticks as [time, label], in UTC. */
export function timeTicks(since, until, count) {
  const rough = (until - since) / count;
  const text = (time) => new Date(time).toISOString();
  const step = STEPS.find((each) => each >= rough);
  if (step) {
    const [from, to] = step < SECOND ? [14, 23] : [11, step < MINUTE ? 19 : 16];
    const label = (time) => (time % DAY ? text(time).slice(from, to) : text(time).slice(0, 10));
    return multiples(step, since, until).map((time) => [time, label(time)]);
  }
  const months = MONTHS.find((each) => each * 30 * DAY >= rough) ?? MONTHS.at(-1);
  const month = (time) => 12 * new Date(time).getUTCFullYear() + new Date(time).getUTCMonth();
  return multiples(months, month(since - 1) + 1, month(until))
    .map((n) => new Date(0).setUTCFullYear(Math.floor(n / 12), n % 12, 1))
    .map((time) => [time, text(time).slice(0, months < 12 ? 7 : 4)]);
}
