// Throughput and block time over the latest blocks, as bar charts.

import { h, svg } from "./dom.js";
import { count, duration, integer, timestamp } from "./format.js";
import { card, href, note } from "./parts.js";

const CHARTED_BLOCKS = 33;
const [MIN_THROUGHPUT_BARS, MAX_THROUGHPUT_BARS] = [4, 32];
// An idle chain makes no blocks, and one such pause would flatten every other bar.
const MAX_BAR_IN_MEDIANS = 5;
// On a chain that outruns the page, each drawing would otherwise read all the blocks anew.
const [MAX_NEW_BLOCKS, REDRAW_MS] = [8, 5000];

let charted = { top: 0, atMs: -Infinity };

export async function charts(node, reader) {
  const gained = node.height - charted.top;
  if (gained <= MAX_NEW_BLOCKS || (performance.now() - charted.atMs > REDRAW_MS && !node.lost)) {
    charted = { top: node.height, atMs: performance.now() };
  }
  const blocks = (await reader.blocksDownFrom(charted.top, CHARTED_BLOCKS)).reverse();
  const times = blocks.map((block) => Date.parse(block.time));
  // The oldest block only says when the stretch began.
  const steps = blocks.slice(1).map((block, at) => ({
    ...block,
    gapMs: times[at + 1] - times[at],
    sinceMs: times[at + 1] - times[0],
  }));
  const waiting = (title) => card(title, null, note("This needs two blocks."));
  const cards = steps.length
    ? [throughput(steps, blocks[0].time), blockTime(steps)]
    : ["Throughput", "Block time"].map(waiting);
  return h("div.charts", cards);
}

function throughput(steps, start) {
  const spanMs = steps.at(-1).sinceMs;
  // A bar that was narrower than the usual gap would show steady load as spikes.
  const fitting = Math.floor(spanMs / (2 * sortedGaps(steps)[(steps.length - 1) >> 1]));
  const length = Math.min(Math.max(fitting, MIN_THROUGHPUT_BARS), MAX_THROUGHPUT_BARS);
  const widthMs = spanMs / length;
  // A block's transactions count at its own time. The pause before it may have been idle.
  const barOf = ({ sinceMs }) => Math.max(Math.ceil((sinceMs * length) / spanMs) - 1, 0);
  const bars = Array.from({ length }, (_, at) => {
    const within = steps.filter((each) => barOf(each) === at);
    const value = (1000 * sum(within.map((each) => each.tx_count))) / widthMs;
    return { value, label: `${timestamp(Date.parse(start) + at * widthMs)}: ${rate(value)}` };
  });
  const mean = (1000 * sum(steps.map((each) => each.tx_count))) / spanMs;
  const top = Math.max(...bars.map((each) => each.value));
  const ends = [`${duration(spanMs)} earlier`, `block ${integer(steps.at(-1).height)}`];
  return chart("Throughput", [h("strong", rate(mean)), " on average"], bars, top, rate, ends);
}

function blockTime(steps) {
  const gaps = sortedGaps(steps);
  const median = (gaps[(gaps.length - 1) >> 1] + gaps[gaps.length >> 1]) / 2;
  const bars = steps.map(({ height, gapMs, tx_count: txCount }) => ({
    value: gapMs,
    label: `Block ${integer(height)}: ${count(txCount, "tx")} after ${duration(gapMs)}`,
    target: href(`block/${height}`),
  }));
  const top = Math.min(gaps.at(-1), MAX_BAR_IN_MEDIANS * median);
  const ends = [steps[0], steps.at(-1)].map((each) => `block ${integer(each.height)}`);
  return chart("Block time", [h("strong", duration(median)), " median"], bars, top, duration, ends);
}

/** A bar above `top` is cut off there, and drawn paler. */
function chart(title, figure, bars, top, format, ends) {
  const width = 100 / bars.length;
  const bar = ({ value, label, target }, at) => {
    const height = 100 * Math.min(value / top || 0, 1);
    const box = { x: `${(at + 0.12) * width}%`, width: `${0.76 * width}%`, rx: 2 };
    const size = { y: `${100 - height}%`, height: `${height}%` };
    const rect = svg(value > top ? "rect.over" : "rect", { ...box, ...size }, svg("title", label));
    return target ? svg("a", { href: target, tabindex: -1 }, rect) : rect;
  };
  const described = { role: "img", "aria-label": `${title}, from ${ends.join(" to ")}` };
  return card(
    title,
    h("span.muted", figure),
    h(
      "div.chart",
      h("div.scale", h("span", format(top)), h("span", "0")),
      svg("svg", described, bars.map(bar)),
      h("div.ends", ends.map((each) => h("span", each))),
    ),
  );
}

function rate(perSecond) {
  const digits = perSecond < 100 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 };
  return `${perSecond.toLocaleString("en-US", digits)} tx/s`;
}

function sortedGaps(steps) {
  return steps.map((each) => each.gapMs).sort((a, b) => a - b);
}

function sum(numbers) {
  return numbers.reduce((total, each) => total + each, 0);
}
