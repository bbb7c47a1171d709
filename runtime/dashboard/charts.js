// Charts over time. Their text is HTML, so it keeps its size at any width.

import { h } from "./dom.js";
import { sum } from "./format.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{label: string, tone: string}} Series */
/** @typedef {{label: string, format: (value: number) => string, ticks: string[], series: Series[]}} Axes */

/** A round number of at least `value`, whose half is round too. @param {number} value */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([2, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

/** @param {Series[]} series */
export const legend = (series) =>
  h(
    "ul.legend",
    series.map(({ label, tone }) => h("li", { class: tone }, label)),
  );

/** @param {Axes} axes @param {number | null} top Null for a chart without marks, which has no scale. @param {Child} marks */
const chart = ({ label, format, ticks, series }, top, marks) =>
  h(
    "figure.chart",
    { role: "img", "aria-label": label },
    h("div.scale", top !== null && [top, top / 2, 0].map((value) => h("span", format(value)))),
    h("div.plot", marks),
    h(
      "div.ticks",
      ticks.map((tick) => h("span", tick)),
    ),
    legend(series),
  );

/** @param {Axes} axes @param {string} reason */
const blankChart = (axes, reason) => chart(axes, null, h("span.blank", reason));

/** Stacked columns, with a value for each series from the bottom up. @param {Axes} axes @param {{values: number[], tip: string}[]} columns */
export function columnChart(axes, columns) {
  if (columns.every(({ values }) => sum(values) === 0)) return blankChart(axes, "No run ended in this time");
  const top = roundUp(Math.max(1, ...columns.map(({ values }) => sum(values))));
  /** @param {number} value @param {number} index */
  const bar = (value, index) =>
    value > 0 && h("div", { class: axes.series[index].tone, style: { height: `${(value / top) * 100}%` } });
  return chart(
    axes,
    top,
    columns.map(({ values, tip }) => h("div.column", { "data-tip": tip }, values.map(bar))),
  );
}

/**
 * A total that grows, against any limit.
 * @param {Axes} axes
 * @param {[number, number][]} points Each is a share of the width, and the total there.
 * @param {number | null} limit
 */
export function growthChart(axes, points, limit) {
  const most = Math.max(limit ?? 0, ...points.map(([, total]) => total));
  if (most === 0) return blankChart(axes, "Nothing was spent in this period");
  const top = roundUp(most);
  /** @param {number} value */
  const y = (value) => 100 - (value / top) * 100;
  const line = `M0 100${points.map(([share, total]) => `H${share * 100}V${y(total)}`).join("")}`;
  return chart(
    axes,
    top,
    h(
      "svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
      h("path.area", { d: `${line}V100z` }),
      h("path.line", { d: line }),
      limit !== null && h("path.limit", { d: `M0 ${y(limit)}H100` }),
    ),
  );
}
