// Works around faults of jupyter-scatter 1.0, through the regl-scatterplot object (`api`) beside its canvas.
async function render({ model, el }) {
  const [plot, box] = await Promise.all(["plot", "box"].map((name) => model.widget_manager.get_model(model.get(name))));
  let api, canvas, selection, distance = 1; // the camera's distance at which all cells are in view

  function attach() {
    // anywidget rejects all messages to a widget that took over two seconds to load, as on a busy machine.
    plot._handle_comm_msg?.({ content: { data: {} } }).catch(() => {
      plot.comm.on_msg(box._handle_comm_msg.bind(plot));
      plot.comm.send({ method: "request_state" });
    });
    // Any drag that ends where it began, even a lasso, would count as a click on the nearest cell.
    let start, isDrag;
    canvas.addEventListener("mousedown", (event) => ([start, isDrag] = [event, false]));
    canvas.addEventListener("mousemove", ({ x, y }) => (isDrag ||= start && Math.hypot(x - start.x, y - start.y) > 4));
    canvas.parentElement.addEventListener("click", (event) => isDrag && event.stopPropagation(), true);
    // The box reports only a new text, but the column of that name may have changed.
    const onKey = ({ key, target }) => key === "Enter" && target.value === box.get("value") && model.send({});
    el.closest(".widget-vbox").querySelector("input").addEventListener("keydown", onKey);
    api.zoomToOrigin = () => api.zoomToLocation([0, 0], distance); // if animated, a reset stops short on slow frames
    const copyCanvas = api.export;
    api.export = () => copyCanvas(); // with options, it resizes the canvas and leaves it blank
  }

  const timer = setInterval(() => {
    canvas ??= el.parentElement?.querySelector("canvas");
    if (!api && (api = canvas?.closest("[id]")?.api)) attach();
    const number = plot.get("points").view.getFloat32(12, true);
    if (!api || !number || api.get("isDrawing") || !canvas.clientWidth) return;
    // The library fits the cells to the canvas's height, even if its width is less.
    const fit = Math.max(1, canvas.clientHeight / canvas.clientWidth);
    if (fit !== distance) api.zoomToLocation(api.get("cameraTarget"), (api.get("cameraDistance") * fit) / distance);
    distance = fit;
    // It drops what arrives while it is opening or drawing. So each colouring is numbered, in the first point's spare
    // column, and is resent until that number is drawn. The selection follows, and the first time also the order.
    if (api.get("points")[0]?.[3] !== number) {
      for (const name of ["color", "point_order", "points"]) plot.trigger(`change:${name}`);
    } else if (selection !== plot.get("selection")) {
      if (!selection) plot.trigger("change:point_order");
      selection = plot.get("selection");
      api.select(Array.from(new Uint32Array(selection.view.buffer)), { preventEvent: true });
    }
  }, 200);
  return () => clearInterval(timer);
}
export default { render };
