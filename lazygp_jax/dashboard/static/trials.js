// The table of trials.
"use strict";

const PAGE_SIZE = 25;
const FIRST_ROWS = 2000; // the table of a larger study fetches the rest only when it needs them

const table = {
  order: { column: 0, descending: true },
  page: 0,
  fetching: null, // the request for the rows that a large study's page starts without

  needsAll() {
    const { column, descending } = table.order;
    const isDeep = (table.page + 1) * PAGE_SIZE > FIRST_ROWS;
    return Boolean($("filter").value.trim() || $("state").value || column || !descending || isDeep);
  },

  columns: ({ names, metrics, signs, has_curves, has_totals, cost, now }) => [
    { name: "id", of: (trial) => trial.id },
    { name: "state", of: status, show: (trial) => badge(status(trial)) },
    ...metrics.map((name, i) => ({ name, of: (t) => t.metrics[i], isMetric: true, highFirst: signs[i] < 0 })),
    ...(has_curves ? [{ name: "step", of: (trial) => trial.step }] : []),
    ...(has_totals ? [{ name: "total", of: (trial) => trial.total }] : []),
    ...names.map((name, i) => ({ name, of: (trial) => trial.params[i] })),
    ...(cost == null ? [] : [{ name: "cost", of: (trial) => trial.cost }]),
    { name: "time", of: (trial) => trial.run_time, text: (trial) => trial.duration },
    { name: "origin", of: (trial) => trial.origin },
    { name: "reason", of: (trial) => silence(trial, { now }) ?? trial.reason },
  ],

  // What the filter reads besides.
  unseen: [
    { name: "feasible", of: (trial) => trial.feasible, isFlag: true },
    { name: "proposer", of: (trial) => trial.proposer, isFlag: true },
    { name: "traceback", of: (trial) => trial.traceback },
  ],

  rows(study, columns) {
    const { test, hints } = parseFilter($("filter").value, [...columns, ...table.unseen]);
    patch($("hint"), hints.join(" "));
    const state = $("state").value;
    const isWanted = (trial) => (state === "front" ? table.front.has(trial.id) : hasState(trial, state));
    const kept = study.trials.filter((trial) => (!state || isWanted(trial)) && test(trial));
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
    };
    const cell = element("th", {}, element("button", { onclick: sort, title: name }, name));
    if (active) cell.setAttribute("aria-sort", table.order.descending ? "descending" : "ascending");
    return cell;
  },

  row(columns, trial) {
    const cell = (column, i) => {
      const { of, show, isMetric } = column;
      const content = show ? show(trial) : shownIn(column, trial);
      const inner = i ? content : element("button", { className: "link" }, content);
      const className = isMetric && trial.feasible == null ? "partial" : ""; // a last report
      return element("td", { className, title: of(trial) ?? "" }, inner);
    };
    const className = table.front.has(trial.id) ? "best" : "";
    // The end of a drag that selects text in the row is a click too.
    const onclick = ({ currentTarget }) =>
      (getSelection().type === "Range" && currentTarget.contains(getSelection().anchorNode)) || place.go({ trial: trial.id });
    return keyed(trial.id, element("tr", { className, onclick }, ...columns.map(cell)));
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
    $("filter").placeholder = `Filter: ${study.metrics[0]}<0.5`;
    table.front = new Set(study.answer ? [study.answer.trial?.id] : study.best ? [] : study.front.ids);
    $("state").querySelector("[value=front]").hidden = study.objectives.length < 2;
    for (const option of $("state").querySelectorAll("[value$=feasible]")) option.hidden = !study.constraints.length;
    const columns = table.columns(study);
    const rows = table.rows(study, columns);
    const count = table.needsAll() ? rows.length : study.total;
    table.page = Math.max(0, Math.min(table.page, Math.ceil(count / PAGE_SIZE) - 1));
    const first = table.page * PAGE_SIZE;
    const shown = rows.slice(first, first + PAGE_SIZE);
    const headings = columns.map((column, i) => table.heading(column, i));
    patch($("trials").tHead, element("tr", {}, ...headings));
    patch($("trials").tBodies[0], ...shown.map((t) => table.row(columns, t)));
    $("shown").textContent = rows.length
      ? `${first + 1}–${first + shown.length} of ${count.toLocaleString("en")}. Choose a row for its details.`
      : study.trials.length
        ? "No trial matches."
        : "No trials.";
    $("previous").disabled = first === 0;
    $("next").disabled = first + PAGE_SIZE >= count;
  },
};

$("state").append(
  new Option("all states", ""),
  ...[...STATES, "feasible", "infeasible"].map((state) => new Option(state, state)),
  new Option("on the front", "front"),
);
$("filter").oninput = $("state").onchange = () => {
  place.set({ filter: $("filter").value || null, state: $("state").value || null });
  table.turnTo(0);
};
$("previous").onclick = () => table.turnTo(table.page - 1);
$("next").onclick = () => table.turnTo(table.page + 1);
