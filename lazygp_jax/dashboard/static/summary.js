// The answer and the counts, and the pieces that the table and the details share with them.
"use strict";

const badge = (state) => element("span", { className: `badge ${state}` }, state);
const named = (names, values) => names.map((name, i) => [name, values[i]]).filter(([, v]) => v != null);
const active = (names, trial) => named(names, trial.params);
const formatted = (pairs) => pairs.map(([name, value]) => [name, format(value)]);
const spelt = (pairs) => pairs.map(([name, value]) => `${name}=${format(value)}`).join(", ");
const note = (...parts) => element("p", { className: "muted" }, ...parts);

function definitions(pairs) {
  const known = pairs.filter(([, value]) => value != null && value !== "");
  const entry = ([name, value]) =>
    keyed(name, element("div", {}, element("dt", {}, name), element("dd", {}, value)));
  return element("dl", {}, ...known.map(entry));
}

function interval(quantiles) {
  const [median, lower, upper] = (quantiles ?? []).map(format);
  return quantiles && `${median} (95%: ${lower} to ${upper})`;
}

// A value that someone typed, such as 0.99999, is shown whole.
const TYPED_LENGTH = 10;
function formatParam(value) {
  const isTyped = typeof value === "number" && `${value}`.length <= TYPED_LENGTH;
  return isTyped && Number(format(value)) !== value ? `${value}` : format(value);
}

// With more digits, if the usual ones would make the two ends look the same.
function distinctEnds(lower, upper) {
  const show = format(lower) === format(upper) ? (end) => end.toPrecision(8) : format;
  return `${show(lower)} to ${show(upper)}`;
}

const expectation = (trial) => interval(trial.prediction);

function silence({ silent_since, step }, { now }) {
  if (silent_since == null) return null;
  const seconds = Math.max((saved ? now : Date.now() / 1000) - silent_since, 0);
  const [size, unit] = [[3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `its tuning process has died; ${step ? "last report" : "started"} ${Math.round(seconds / size)} ${unit} ago`;
}

function copyButton({ python }) {
  // navigator.clipboard is missing on a page that is served by plain HTTP from another host.
  const onclick = ({ currentTarget }) => {
    const fill = (event) => (event.clipboardData.setData("text/plain", python), event.preventDefault());
    addEventListener("copy", fill);
    patch(currentTarget, document.execCommand("copy") ? "Copied" : "The browser refused");
    removeEventListener("copy", fill);
  };
  const title = "Copy the params as a Python dict, with all their digits";
  return keyed("copy", element("button", { className: "link copy", title, onclick }, "Copy params"));
}

function showBest(study) {
  const { answer, best, front, names, metrics, objectives, infeasible, total, chosen } = study;
  const link = (trial) =>
    element("button", { className: "link", onclick: () => place.go({ trial }) }, `trial ${trial}`);
  const headline = (figure, ...groups) => {
    const lists = element("div", {}, ...groups.filter((pairs) => pairs.length).map(definitions));
    return element("div", { className: "headline" }, element("strong", { title: figure }, format(figure)), lists);
  };
  if (answer) {
    const { trial, figure, basis, meaning, gain, missing_model } = answer;
    const [median, lower, upper] = figure;
    const isBestRun = basis === "single run" && trial?.id === best?.id;
    const title = (isBestRun ? "Best" : "Recommended") + (metrics.length > 1 ? ` ${metrics[0]}` : "");
    const params = active(names, answer).map(([name, value]) => [name, formatParam(value)]);
    const others = named(metrics, trial?.metrics ?? []).slice(1, 7);
    const range = lower == null || upper == null ? "" : ` (95%: ${distinctEnds(lower, upper)})`;
    const sizes = best && active(names, best).filter(([name]) => study.scales.includes(name));
    const where = sizes?.length ? ` at ${spelt(sizes)}` : "";
    const single = best && !isBestRun ? [` The best single result${where} is ${format(best.value)}, in `, link(best.id), "."] : [];
    return patch(
      $("best"),
      element("h2", {}, ...(trial ? [`${title}: `, link(trial.id)] : [title]), copyButton(answer)),
      headline(median, params, formatted(others)),
      note(`This is ${meaning}${range}.`, ...single),
      gain ? element("p", { className: "gain" }, gain) : "",
      missing_model ? note(missing_model) : "",
    );
  }
  if (best) {
    const why = "No params can be recommended: those with a result are outside the space, or mostly fail.";
    return patch($("best"), element("h2", {}, "Best single result: ", link(best.id)), note(why));
  }
  if (front.ids.length) {
    const ranges = objectives.map((name, i) => [name, [...new Set(front.ranges[i].map(format))].join(" to ")]);
    return patch($("best"), element("h2", {}, "Trials on the Pareto front"), headline(front.ids.length, ranges));
  }
  const waiting = infeasible
    ? "No trial meets the constraints yet."
    : total
      ? "No trial has a result yet. The table says what became of each."
      : chosen
        ? "Nothing had been tried yet."
        : "No trials yet. Start some with lazygp run, or study.optimize in Python.";
  patch($("best"), element("h2", {}, "Best"), note(waiting));
}

function showSummary(study) {
  const { silent, total, run_time, cost, has_curves, resumable, savings, prior } = study;
  const counts = { ...study.counts, silent, running: study.counts.running - silent };
  showBest(study);
  const count = (state) =>
    element("div", { className: counts[state] ? state : "" }, element("strong", {}, `${counts[state]}`), state);
  const possible = { stopped: has_curves, paused: resumable, silent: false };
  const states = STATES.filter((state) => counts[state] || (possible[state] ?? true));
  const paid = cost == null ? "" : ` · cost ${format(cost)}`;
  const spent = element("span", { className: "muted" }, ` · ${run_time} of run time${paid}`);
  patch(
    $("counts"),
    element("h2", {}, `${total.toLocaleString("en")} trial${total === 1 ? "" : "s"}`, spent),
    element("div", { className: "counts" }, ...states.map(count)),
    savings ? note(savings) : "",
    prior ? note(prior) : "",
  );
}
