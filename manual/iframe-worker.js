// Browsers start no worker from a file on disk, and the manual's search runs in one. There, this
// runs it in a hidden frame. Zensical would fetch a script for that, but for one of this name.
// Messages are copied both ways, as a real worker's are. If the page and the search shared an
// object, the search box would empty after each key.

if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      const frame = Object.assign(document.createElement("iframe"), { hidden: true });
      document.body.append(frame);
      this.scope = frame.contentWindow;
      this.scope.postMessage = (data) => this.onmessage?.({ data: structuredClone(data) });
      const script = Object.assign(document.createElement("script"), { src: url });
      this.started = new Promise((resolve) => script.addEventListener("load", resolve));
      this.scope.document.body.append(script);
    }

    terminate() {
      this.scope.frameElement.remove();
    }

    postMessage(data) {
      const message = new MessageEvent("message", { data: structuredClone(data) });
      this.started.then(() => this.scope.dispatchEvent(message));
    }
  };
}
