// Shows the view that the URL names, and follows the study.
"use strict";

const VIEWS = ["overview", "model", "diagnostics"];
const CHECKS = ["importance", "predictions", "kernel_parameters", "wall_clock", "parallel_coordinates"];
const OF_A_METRIC = ["convergence", "importance", "predictions", "kernel_parameters"];
const EXPLANATIONS = {
  slice: "The model as one parameter changes and the others stay. Dots are trials; faint ones lie far from the slice.",
  marginal: "The model as one parameter changes, averaged over all values of the others. Dots are trials.",
};
const MILLISECONDS_BETWEEN_LOOKS = 1000;

let study = null;
let refusal = null; // why the moment that the URL named is not shown
let studyAt; // the moment that `study` describes

// The controls go by the URL, and not by the answer last shown, so that quick clicks add up.
function showTravel() {
  const { ids } = study;
  const at = place.get("at");
  const index = ids.findIndex((id) => `${id}` === at);
  const position = index < 0 ? ids.length : index;
  const goTo = (index) => place.go({ at: ids[Math.max(index, 0)] });
  $("travel").hidden = Boolean(saved);
  if (!$("slider").matches(":active")) Object.assign($("slider"), { max: ids.length, value: position });
  if (document.activeElement !== $("at")) $("at").value = at ?? "";
  $("slider").oninput = () => ($("at").value = ids[$("slider").value] ?? "");
  $("slider").onchange = () => goTo($("slider").value);
  Object.assign($("earlier"), { disabled: position === 0, onclick: () => goTo(position - 1) });
  Object.assign($("later"), { disabled: index < 0, onclick: () => goTo(position + 1) });
  $("now").disabled = index < 0;
}

function whyChosen(trial) {
  if (trial.prediction) return `The model expected ${expectation(trial)}`;
  return trial.origin === "model" ? "The model chose it" : `Its origin is “${trial.origin}”`;
}

function outcome(trial, { objectives }) {
  if (trial.feasible == null) return `its state is ${trial.state}`;
  return `it gave ${objectives.length > 1 ? spelt(named(objectives, trial.metrics)) : format(trial.value)}`;
}

function showTimeline() {
  const { ids, chosen, names } = study;
  showTravel();
  $("timeline").hidden = saved ? !chosen : !ids.length;
  $("timeline").classList.toggle("past", Boolean(chosen));
  $("moment").hidden = !chosen;
  if (!chosen) return;
  patch(
    $("moment"),
    element("strong", {}, `As it stood when trial ${chosen.id} was chosen: `),
    `${spelt(active(names, chosen))}. ${whyChosen(chosen)}; ${outcome(chosen, study)}.`,
  );
}

function offer(select, names, chosen) {
  if (JSON.stringify([...select.options].map((option) => option.value)) !== JSON.stringify(names)) {
    select.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  select.value = chosen;
}

// The metric that the model's plots are of. The first objective goes without saying.
function chooseMetric() {
  const names = study.plotted ?? study.metrics;
  const chosen = names.includes(place.get("metric")) ? place.get("metric") : names[0];
  for (const select of document.querySelectorAll(".metric")) {
    offer(select, names, chosen);
    select.hidden = $("which").hidden = names.length < 2;
  }
  return chosen === names[0] ? "" : chosen;
}

function progressPlots({ objectives, fronts, has_curves, moving, compared, tuned_by_method, has_earlier }) {
  return [
    ...(compared.length ? [{ name: "standings" }, { name: "budgets" }] : []),
    ...tuned_by_method.map((x) => ({ name: "sensitivity", x })),
    ...moving.map((x) => ({ name: "scaling", x })),
    ...(has_curves ? [{ name: "curves" }] : []),
    ...(objectives.length > 1 ? [] : [{ name: "convergence" }]),
    ...fronts.map(([x, y]) => ({ name: "front", x, y })),
    ...(objectives.length > 1 ? [{ name: "hypervolume" }] : []),
    ...(has_earlier ? [{ name: "trust" }] : []),
  ];
}

function showModel(at, metric) {
  const { names, plots: version } = study;
  const name = place.get("mode") === "marginal" ? "marginal" : "slice";
  for (const button of document.querySelectorAll("[data-mode]")) {
    button.setAttribute("aria-pressed", button.dataset.mode === name);
  }
  $("explanation").textContent = EXPLANATIONS[name];
  PlotCard.fill($("singles"), names.map((x) => ({ name, x, metric, at })), version);
  // A report holds only some pairs.
  const pairs = study.pairs ?? names.flatMap((x) => names.filter((y) => y !== x).map((y) => [x, y]));
  $("pair").hidden = !pairs.length;
  if (!pairs.length) return;
  const choose = (select, options) => {
    const chosen = options.includes(place.get(select.id)) ? place.get(select.id) : options[0];
    offer(select, options, chosen);
    return chosen;
  };
  const x = choose($("x"), [...new Set(pairs.map(([first]) => first))]);
  const y = choose($("y"), pairs.filter(([first]) => first === x).map(([, second]) => second));
  PlotCard.fill($("pairs"), study.layers.map((show) => ({ name, x, y, show, metric, at })), version);
}

function showNotices() {
  const opened = place.get("trial");
  const isUnknown = opened != null && ![...study.trials, study.chosen].some((trial) => `${trial?.id}` === opened);
  const silent = study.silent === 1 ? "1 trial is" : `${study.silent} trials are`;
  const notices = [
    refusal,
    isUnknown && `There is no trial ${opened} to open${study.chosen ? " at this moment" : ""}.`,
    study.silent && `${silent} silent: the tuning process has died. Start it again to go on; no result is lost.`,
    ...study.notices,
  ].filter(Boolean);
  $("notices").hidden = !notices.length;
  patch($("notices"), notices.join("\n"));
}

function show() {
  const view = VIEWS.includes(place.get("view")) ? place.get("view") : VIEWS[0];
  const at = study.chosen?.id;
  document.title = `${study.name} · lazygp`;
  patch($("name"), study.name);
  patch($("direction"), study.goal);
  showNotices();
  const metric = chooseMetric();
  for (const name of VIEWS) {
    $(name).hidden = name !== view;
    document.querySelector(`[data-view=${name}]`).setAttribute("aria-current", name === view);
  }
  showTimeline();
  if (view === "overview") {
    showSummary(study);
    table.show(study);
    PlotCard.fill($("progress"), progressPlots(study).map((plot) => ({ ...plot, at })), study.plots);
  } else if (view === "model") {
    showModel(at, metric);
  } else {
    const names = study.metrics.length > 1 ? ["importance", "convergence", ...CHECKS.slice(1)] : CHECKS;
    const of = (name) => (OF_A_METRIC.includes(name) ? metric : "");
    PlotCard.fill($("checks"), names.map((name) => ({ name, metric: of(name), at })), study.plots);
  }
  return showDetails(study);
}

function report(error) {
  const offline = error instanceof TypeError; // what fetch throws
  const isSilent = study?.silent && study.silent === study.counts.running;
  const usual = isSilent ? ["silent", "silent"] : ["live", "running"];
  const [text, state] = saved ? ["report", ""] : error ? [offline ? "offline" : "error", "failed"] : usual;
  Object.assign($("connection"), { textContent: text, className: `badge ${state}` });
  $("problem").hidden = !error;
  if (error) patch($("problem"), offline ? "The server does not answer. The page will carry on when it does." : error.message);
}

function merged(known, answer) {
  const byId = new Map([...known.trials, ...answer.trials].map((trial) => [trial.id, trial]));
  const last = known.ids.at(-1) ?? -1;
  const added = answer.trials.map((trial) => trial.id).filter((id) => id > last);
  return { ...answer, trials: [...byId.values()], ids: known.ids.concat(added) };
}

// Whether the page is to show a trial that it has not been sent.
function lacksRows(opened) {
  if (!study || study.trials.length >= study.total) return false;
  return table.needsAll() || (opened != null && !study.trials.some((trial) => `${trial.id}` === opened));
}

async function update({ changed = false } = {}) {
  const at = place.get("at");
  const trial = place.get("trial")?.match(/^\d+$/)?.[0];
  try {
    if (changed || at !== studyAt || lacksRows(trial)) {
      const known = study;
      const all = table.needsAll();
      const since = at == null && !(all && lacksRows()) ? known?.cursor : null;
      const answer = await ask("study", { at, since, latest: all ? null : FIRST_ROWS, trial });
      if (at !== place.get("at")) return; // the user has moved on meanwhile
      if (answer.partial && study !== known) return update(); // another answer came first
      [study, studyAt] = [answer.partial ? merged(known, answer) : answer, at];
    }
    await released;
    report(null);
    await show();
  } catch (error) {
    if (at == null || error instanceof TypeError) return report(error);
    refusal = `${error.message} This is the study as it is now.`;
    place.set({ at: null });
    await update({ changed: true });
  }
}

async function follow() {
  const start = performance.now();
  try {
    if (!document.hidden) {
      const recovering = !$("problem").hidden;
      const { version } = await ask("version");
      if (recovering) PlotCard.retryFailed();
      await (recovering || version !== study?.version ? update({ changed: true }) : study.silent ? update() : showOutput());
    }
  } catch (error) {
    report(error);
  }
  // A large study is looked at less often, which leaves the machine to its trials.
  const patience = Math.min(3 * (performance.now() - start), 10 * MILLISECONDS_BETWEEN_LOOKS);
  setTimeout(follow, Math.max(MILLISECONDS_BETWEEN_LOOKS, patience));
}

for (const button of document.querySelectorAll("[data-view], [data-mode]")) {
  button.onclick = () => place.go({ ...button.dataset });
}
$("x").onchange = $("y").onchange = () => place.go({ x: $("x").value, y: $("y").value });
for (const select of document.querySelectorAll(".metric")) {
  select.onchange = () => place.go({ metric: select.value });
}
$("at").onchange = () => place.go({ at: $("at").value || null });
$("now").onclick = () => place.go({ at: null });
function arrive() {
  refusal = null;
  if (study) showTravel();
  for (const name of ["filter", "state"]) {
    if ($(name).value !== (place.get(name) ?? "")) $(name).value = place.get(name) ?? "";
  }
  return update();
}

addEventListener("popstate", arrive);
arrive().then(() => saved || setTimeout(follow, MILLISECONDS_BETWEEN_LOOKS));
