// Cards that each hold a plot, and fetch it when it is in sight and out of date.
"use strict";

const TOUCH = matchMedia("(hover: none)").matches;
const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  displayModeBar: TOUCH ? false : "hover",
};
const REQUESTS_AT_ONCE = 2; // leaves the browser connections with which to follow the study

// Plotly takes a second to start, which the server can spend on the first answers.
const plotlyLoaded = new Promise((onload) => {
  if (saved) onload();
  else document.head.append(element("script", { src: "plotly.js", onload }));
});

// The trial whose line or point is nearest a click. Plotly itself knows only a line's corners.
function trialAt(graph, { clientX, clientY }) {
  const { xaxis, yaxis } = graph._fullLayout;
  const box = graph.querySelector(".nsewdrag").getBoundingClientRect();
  const [x, y] = [clientX - box.left, clientY - box.top];
  if (x < 0 || y < 0 || x > box.width || y > box.height) return null;
  let [nearest, least] = [null, 8]; // in pixels
  for (const trace of graph.data.filter((each) => each.customdata && each.visible !== "legendonly")) {
    const at = (i) => [xaxis.d2p(trace.x[i]) - x, yaxis.d2p(trace.y[i]) - y];
    trace.customdata.forEach((id, i) => {
      if (trace.x[i] == null) return;
      const [[ax, ay], [bx, by]] = [at(i), at(trace.mode === "lines" && trace.x[i + 1] != null ? i + 1 : i)];
      const [dx, dy] = [bx - ax, by - ay];
      const along = Math.min(Math.max(-(ax * dx + ay * dy) / (dx * dx + dy * dy || 1), 0), 1);
      const distance = Math.hypot(ax + along * dx, ay + along * dy);
      if (distance <= least) [nearest, least] = [id, distance];
    });
  }
  return nearest;
}

class PlotCard {
  static all = new Map();
  static requests = 0;
  static watcher = new IntersectionObserver(
    (entries) => {
      for (const { target, isIntersecting } of entries) {
        if (PlotCard.all.has(target)) PlotCard.all.get(target).inSight = isIntersecting;
      }
      PlotCard.work();
    },
    { rootMargin: "600px" },
  );

  // The card that has waited longest goes first, so that a busy study starves none.
  static work() {
    const due = [...PlotCard.all.values()].filter((card) => card.inSight && card.isDue());
    for (const card of due.sort((a, b) => a.loadedAt - b.loadedAt)) {
      if (PlotCard.requests < REQUESTS_AT_ONCE) card.load();
    }
  }

  // Gives `container` one card for each question, keeping those that it has.
  static fill(container, questions, version) {
    while (container.children.length > questions.length) {
      PlotCard.all.get(container.lastChild).remove();
    }
    questions.forEach((question, i) => {
      const card = PlotCard.all.get(container.children[i]) ?? new PlotCard(container);
      card.want(question, version);
    });
    PlotCard.work();
  }

  constructor(container) {
    this.title = element("h2", {}, "Loading…");
    this.caption = element("p", { className: "muted" });
    this.graph = element("div", { className: "graph" });
    const frame = element("div", { className: "frame" }, this.graph);
    this.node = element("section", { className: "card plot" }, this.title, this.caption, frame);
    this.loadedAt = 0;
    container.append(this.node);
    PlotCard.all.set(this.node, this);
    PlotCard.watcher.observe(this.node);
  }

  remove() {
    PlotCard.watcher.unobserve(this.node);
    PlotCard.all.delete(this.node);
    window.Plotly?.purge(this.graph);
    this.node.remove();
  }

  want({ name, x = "", y = "", show = "", metric = "", at }, version) {
    this.question = { name, x, y, show, metric, at };
    this.subject = JSON.stringify(this.question);
    this.wanted = this.subject + (at == null ? version : ""); // the past does not change
    this.node.dataset.plot = name;
    this.node.setAttribute("aria-busy", this.subject !== this.drawnSubject);
  }

  isDue() {
    return !this.loading && this.wanted !== this.drawn;
  }

  async load() {
    const { question, subject, wanted } = this;
    this.loading = true;
    PlotCard.requests++;
    let plot;
    try {
      plot = await ask("plot", question);
    } catch (error) {
      plot = { title: "No plot", caption: error.message, data: [] };
      this.failed = true;
    }
    try {
      await plotlyLoaded;
      if (subject === this.subject && this.node.isConnected) {
        [this.drawn, this.drawnSubject] = [wanted, subject];
        await this.draw(plot, subject);
        this.node.setAttribute("aria-busy", subject !== this.subject);
      }
    } finally {
      this.loading = false;
      this.loadedAt = performance.now();
      PlotCard.requests--;
      PlotCard.work();
    }
  }

  static retryFailed() {
    for (const card of PlotCard.all.values()) {
      if (card.failed) [card.failed, card.drawn] = [false, null];
    }
  }

  async draw({ title, caption, data, layout }, subject) {
    await released;
    patch(this.title, title);
    patch(this.caption, caption);
    const height = this.graph.offsetHeight;
    this.node.classList.toggle("empty", !data.length);
    this.node.classList.toggle("thin", layout?.yaxis?.visible === false); // no trial has a value
    if (!data.length || height !== this.graph.offsetHeight) Plotly.purge(this.graph);
    if (!data.length) return;
    this.graph.style.minWidth = `${layout.meta?.least_width ?? 0}px`;
    // uirevision keeps a zoom through live updates. On a phone, a drag should scroll the page.
    const shown = { ...layout, uirevision: subject, dragmode: TOUCH ? false : "zoom" };
    // Plotly writes to what it is given, and a report gives the same objects each time.
    await Plotly.react(this.graph, structuredClone(data), structuredClone(shown), PLOT_CONFIG);
    const open = (trial) => trial != null && place.go({ trial });
    const isOfLines = this.question.name === "curves";
    this.graph.onclick = (event) => isOfLines && open(trialAt(this.graph, event));
    this.graph.removeAllListeners("plotly_click");
    this.graph.on("plotly_click", ({ points }) => isOfLines || open(points[0]?.customdata));
  }
}
