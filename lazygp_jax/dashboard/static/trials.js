// The best trial, the counts, the table, and one trial's details.
"use strict";

const PAGE_SIZE = 25;
const FIRST_ROWS = 2000; // the table of a larger study fetches the rest only when it needs them
const COMPARISON = /^(.+?)(<=|>=|<|>|=)(.+)$/;
const COMPARE = {
  "<": (a, b) => a < b,
  ">": (a, b) => a > b,
  "<=": (a, b) => a <= b,
  ">=": (a, b) => a >= b,
  "=": (a, b) => a === b,
};

const STATES = ["complete", "running", "paused", "stopped", "failed", "lost"];

const badge = (state) => element("span", { className: `badge ${state}` }, state);
const status = (trial) => (trial.feasible === false ? "infeasible" : trial.state);
const named = (names, values) => names.map((name, i) => [name, values[i]]).filter(([, v]) => v != null);
const active = (names, trial) => named(names, trial.params);
const formatted = (pairs) => pairs.map(([name, value]) => [name, format(value)]);

function definitions(pairs) {
  const known = pairs.filter(([, value]) => value != null && value !== "");
  const entry = ([name, value]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value));
  return element("dl", {}, ...known.map(entry));
}

function interval(quantiles) {
  const [median, lower, upper] = (quantiles ?? []).map(format);
  return quantiles && `${median} (95%: ${lower} to ${upper})`;
}

const expectation = (trial) => interval(trial.prediction);

function showBest({ best, front, names, metrics, objectives, infeasible, total, chosen }) {
  const link = (trial) =>
    element("button", { className: "link", onclick: () => place.go({ trial }) }, `trial ${trial}`);
  const headline = (figure, pairs) =>
    element("div", { className: "headline" }, element("strong", { title: figure }, format(figure)), definitions(pairs));
  if (best) {
    const others = named(metrics, best.metrics).slice(1, 7);
    return $("best").replaceChildren(
      element("h2", {}, metrics.length > 1 ? `Best ${metrics[0]}: ` : "Best: ", link(best.id)),
      headline(best.value, formatted([...active(names, best), ...others])),
    );
  }
  if (front.ids.length) {
    const ranges = objectives.map((name, i) => [name, [...new Set(front.ranges[i].map(format))].join(" to ")]);
    return $("best").replaceChildren(element("h2", {}, "Trials on the Pareto front"), headline(front.ids.length, ranges));
  }
  const waiting = infeasible
    ? "No trial meets the constraints yet."
    : total
      ? "No trial has a result yet. The table says what became of each."
      : chosen
        ? "Nothing had been tried yet."
        : "No trials yet. Start some with lazygp run, or study.optimize in Python.";
  $("best").replaceChildren(element("h2", {}, "Best"), element("p", { className: "muted" }, waiting));
}

function showSummary(study) {
  const { counts, total, run_time, cost, has_curves, resumable, savings, notices } = study;
  showBest(study);
  const count = (state) =>
    element("div", { className: counts[state] ? state : "" }, element("strong", {}, `${counts[state]}`), state);
  const possible = { stopped: has_curves, paused: resumable };
  const states = STATES.filter((state) => counts[state] || (possible[state] ?? true));
  const paid = cost == null ? "" : ` · cost ${format(cost)}`;
  const spent = element("span", { className: "muted" }, ` · ${run_time} of run time${paid}`);
  $("counts").replaceChildren(
    element("h2", {}, `${total.toLocaleString("en")} trial${total === 1 ? "" : "s"}`, spent),
    element("div", { className: "counts" }, ...states.map(count)),
    savings ? element("p", { className: "muted" }, savings) : "",
  );
  Object.assign($("notices"), { hidden: !notices.length, textContent: notices.join("\n") });
}

const table = {
  order: { column: 0, descending: true },
  page: 0,
  fetching: null, // the request for the rows that a large study's page starts without

  needsAll() {
    const { column, descending } = table.order;
    const isDeep = (table.page + 1) * PAGE_SIZE > FIRST_ROWS;
    return Boolean($("filter").value.trim() || $("state").value || column || !descending || isDeep);
  },

  columns: ({ names, metrics, signs, has_curves, has_totals, cost }) => [
    { name: "id", of: (trial) => trial.id },
    { name: "state", of: status, show: (trial) => badge(status(trial)) },
    ...metrics.map((name, i) => ({ name, of: (t) => t.metrics[i], isMetric: true, highFirst: signs[i] < 0 })),
    ...(has_curves ? [{ name: "step", of: (trial) => trial.step }] : []),
    ...(has_totals ? [{ name: "total", of: (trial) => trial.total }] : []),
    ...names.map((name, i) => ({ name, of: (trial) => trial.params[i] })),
    ...(cost == null ? [] : [{ name: "cost", of: (trial) => trial.cost }]),
    { name: "time", of: (trial) => trial.run_time, show: (trial) => trial.duration },
    { name: "origin", of: (trial) => trial.origin },
    { name: "reason", of: (trial) => trial.reason },
  ],

  // A term compares a column with a value, as in lr<0.01, or is looked for in the whole row.
  test(term, columns) {
    const [, name, sign, text] = term.match(COMPARISON) ?? [];
    const column =
      columns.find((c) => c.name === name) ??
      columns.find((c) => c.name.toLowerCase() === name?.toLowerCase());
    if (!column) {
      const word = term.toLowerCase();
      return (trial) => columns.some((c) => format(c.of(trial)).toLowerCase().includes(word));
    }
    return (trial) => {
      const value = column.of(trial);
      return value != null && COMPARE[sign](value, typeof value === "number" ? Number(text) : text);
    };
  },

  rows(study, columns) {
    const terms = $("filter").value.replace(/\s*(<=|>=|<|>|=)\s*/g, "$1").split(/\s+/);
    const tests = terms.filter(Boolean).map((term) => table.test(term, columns));
    const state = $("state").value;
    const isWanted = (t) => (state === "front" ? table.front.has(t.id) : [t.state, status(t)].includes(state));
    const kept = study.trials.filter((t) => (!state || isWanted(t)) && tests.every((f) => f(t)));
    const { of } = columns[table.order.column] ?? columns[0];
    const way = table.order.descending ? -1 : 1;
    return kept.sort((first, second) => {
      const [a, b] = [of(first), of(second)];
      if (a == null || b == null) return (a == null) - (b == null); // blanks last, either way
      return way * (typeof a === typeof b ? (a > b) - (a < b) : typeof a === "number" ? -1 : 1);
    });
  },

  heading({ name, highFirst = false }, i) {
    const active = table.order.column === i;
    const sort = () => {
      table.order = { column: i, descending: active ? !table.order.descending : highFirst };
      table.turnTo(0);
      $("trials").tHead.querySelectorAll("button")[i].focus();
    };
    const cell = element("th", {}, element("button", { onclick: sort, title: name }, name));
    if (active) cell.setAttribute("aria-sort", table.order.descending ? "descending" : "ascending");
    return cell;
  },

  row(columns, trial) {
    const cell = ({ of, show, isMetric }, i) => {
      const content = show ? show(trial) : format(of(trial));
      const inner = i ? content : element("button", { className: "link" }, content);
      const className = isMetric && trial.feasible == null ? "partial" : ""; // a last report
      return element("td", { className, title: of(trial) ?? "" }, inner);
    };
    const className = table.front.has(trial.id) ? "best" : "";
    const onclick = () => place.go({ trial: trial.id });
    return element("tr", { className, onclick }, ...columns.map(cell));
  },

  turnTo(page) {
    table.page = page;
    if (!table.study) return;
    if (!table.needsAll() || table.study.trials.length >= table.study.total) return table.show(table.study);
    $("shown").textContent = "Fetching the earlier trials…";
    table.fetching ??= update().finally(() => (table.fetching = null));
  },

  show(study) {
    table.study = study;
    table.front = new Set(study.best ? [study.best.id] : study.front.ids);
    $("state").querySelector("[value=front]").hidden = study.objectives.length < 2;
    $("state").querySelector("[value=infeasible]").hidden = !study.constraints.length;
    const columns = table.columns(study);
    const rows = table.rows(study, columns);
    const count = table.needsAll() ? rows.length : study.total;
    table.page = Math.max(0, Math.min(table.page, Math.ceil(count / PAGE_SIZE) - 1));
    const first = table.page * PAGE_SIZE;
    const shown = rows.slice(first, first + PAGE_SIZE);
    const headings = columns.map((column, i) => table.heading(column, i));
    $("trials").tHead.replaceChildren(element("tr", {}, ...headings));
    $("trials").tBodies[0].replaceChildren(...shown.map((t) => table.row(columns, t)));
    $("shown").textContent = rows.length
      ? `${first + 1}–${first + shown.length} of ${count.toLocaleString("en")}. Choose a row for its output.`
      : study.trials.length
        ? "No trial matches."
        : "No trials.";
    $("previous").disabled = first === 0;
    $("next").disabled = first + PAGE_SIZE >= count;
  },
};

$("state").append(
  new Option("all states", ""),
  ...[...STATES, "infeasible"].map((state) => new Option(state, state)),
  new Option("on the front", "front"),
);
$("filter").oninput = $("state").onchange = () => table.turnTo(0);
$("previous").onclick = () => table.turnTo(table.page - 1);
$("next").onclick = () => table.turnTo(table.page + 1);

function showDetails(study) {
  const id = place.get("trial");
  const trial = [...study.trials, study.chosen].find((trial) => `${trial?.id}` === id);
  const dialog = $("details");
  if (!trial) return dialog.close();
  if (dialog.trial?.id !== trial.id) $("output").textContent = "";
  dialog.trial = trial;
  $("details-title").replaceChildren(`Trial ${trial.id} `, badge(status(trial)));
  $("revisit").hidden = Boolean(saved);
  $("revisit").onclick = () => place.go({ at: trial.id, view: "model", trial: null });
  $("facts").replaceChildren(
    trial.reason ? element("p", { className: ["stopped", "paused"].includes(trial.state) ? "" : "problem" }, trial.reason) : "",
    definitions(active(study.names, trial).map(([name, value]) => [name, `${value}`])),
    definitions([
      ...named(study.metrics, trial.metrics).map(([name, value]) => [name, `${value}`]),
      ["step", trial.step && [trial.step, trial.total].filter(Boolean).join(" of ")],
      ["cost", format(trial.cost)],
      ["predicted end", interval(trial.forecast)],
      ["expected", expectation(trial)],
      ["origin", trial.origin],
      ["proposer", trial.proposer],
      ["started", new Date(1000 * trial.created_at).toLocaleString()],
      ["run time", trial.duration],
      ["job", trial.job],
      ["log", trial.output],
    ]),
  );
  $("output").hidden = !trial.output;
  if (!dialog.open) dialog.showModal();
  return showOutput();
}

async function showOutput() {
  const { open, trial } = $("details");
  if (!open || !trial.output) return;
  const answer = await ask("output", { id: trial.id });
  const text = answer ? answer.text || "(no output)" : "(this log is not in the report)";
  const pane = $("output");
  if (trial.id !== $("details").trial.id || text === pane.textContent) return;
  const following = pane.scrollTop + pane.clientHeight >= pane.scrollHeight - 5;
  pane.textContent = text;
  if (following) pane.scrollTop = pane.scrollHeight;
}

$("close").onclick = $("details").oncancel = () => place.go({ trial: null });
