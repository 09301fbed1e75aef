// The pictures of one decision: three linked slices with an overlay, and the surroundings in 3D.
// Slices are drawn without WebGL, which takes half a second where there is no graphics card.
"use strict";

const OVERLAYS = ["Outline", "No overlay", "Filled"];
// By code: nothing, another class, the edit's own class, what is at stake, and the edit.
const COLOURS = [[0, 0, 0], [150, 150, 150], [86, 180, 233], [245, 180, 0], [255, 79, 216]];
// By the axis across a slice: what lies at its top and on its left.
const SIDES = [["A", "R"], ["S", "R"], ["S", "A"]];
const DELAY_OF_3D = 80;

class Viewer {
  constructor(canvases, surroundings) {
    Object.assign(this, { canvases, surroundings, overlay: 0, panes: [] });
    canvases.forEach((canvas, pane) => {
      canvas.onpointerdown = canvas.onpointermove = event => event.buttons === 1 && this.pointAt(pane, event);
      canvas.addEventListener("wheel", event => this.scroll(pane, event), { passive: false });
      new ResizeObserver(() => this.view && this.draw()).observe(canvas);
    });
  }

  // The server's answer is the length of a header, that, and three parts.
  static decode(buffer) {
    let at = 4 + new DataView(buffer).getUint32(0, true);
    const facts = JSON.parse(new TextDecoder().decode(buffer.slice(4, at)));
    const [image, codes, around] = facts.sizes.map(size => buffer.slice(at, (at += size)));
    return { ...facts, image: new Float32Array(image), codes: new Uint8Array(codes), around };
  }

  show(view, { is_plane: isPlane, is_oriented: isOriented }, greys) {
    Object.assign(this, { view, isPlane, isOriented, greys: greys ?? view.window, at: [...view.centre] });
    this.draw();
    this.surroundings.classList.add("stale");
    if (!isPlane) setTimeout(() => this.view === view && this.render(view), DELAY_OF_3D);
  }

  nextOverlay() {
    this.overlay = (this.overlay + 1) % OVERLAYS.length;
    if (this.view) this.draw();
    return OVERLAYS[this.overlay];
  }

  draw() {
    const { view, canvases, at } = this;
    if (this.isPlane) {
      const across = view.shape.indexOf(1);
      const wide = { shape: view.around_shape, steps: view.around_steps, codes: new Uint8Array(view.around) };
      this.panes = [this.drawSlice(canvases[0], view, across, at, OVERLAYS[this.overlay])];
      this.drawSlice(canvases[1], wide, across, [0, 0, 0], "Filled");
    } else {
      this.panes = canvases.map((canvas, across) => this.drawSlice(canvas, view, across, at, OVERLAYS[this.overlay]));
    }
  }

  drawSlice(canvas, { shape, steps, image, codes }, across, at, overlay) {
    const [down, right] = [0, 1, 2].filter(axis => axis !== across);
    const [rows, columns, strides] = [shape[down], shape[right], [shape[1] * shape[2], shape[2], 1]];
    const voxel = (row, column) => at[across] * strides[across] + row * strides[down] + column * strides[right];
    const pixels = new ImageData(columns, rows), [low, high] = this.greys;
    const channelStep = image?.length > codes.length ? codes.length : 0;
    const tint = overlay !== "Filled" ? 0 : image ? 0.55 : 1;
    for (let row = 0, next = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) {
        const index = voxel(row, column), share = codes[index] && tint;
        for (let colour = 0; colour < 3; colour++) {
          const grey = image ? (image[index + colour * channelStep] - low) / (high - low) : 0;
          pixels.data[next++] = (1 - share) * 255 * Math.min(Math.max(grey, 0), 1) + share * COLOURS[codes[index]][colour];
        }
        pixels.data[next++] = 255;
      }
    }
    const small = new OffscreenCanvas(columns, rows);
    small.getContext("2d").putImageData(pixels, 0, 0);

    const { clientWidth: width, clientHeight: height } = canvas, pen = canvas.getContext("2d");
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const scale = Math.min(width / (columns * steps[right]), height / (rows * steps[down]));
    const [dx, dy] = [scale * steps[right], scale * steps[down]];
    const [left, top] = [(width - columns * dx) / 2, (height - rows * dy) / 2];
    const line = (column, row, toColumn, toRow) => {
      pen.moveTo(left + column * dx, top + row * dy);
      pen.lineTo(left + toColumn * dx, top + toRow * dy);
    };
    pen.imageSmoothingEnabled = dx < 1;
    pen.drawImage(small, left, top, columns * dx, rows * dy);
    if (!image) return null;

    for (let code = 1; overlay === "Outline" && code < COLOURS.length; code++) {
      pen.beginPath();
      for (let row = 0; row < rows; row++) {
        for (let column = 0; column < columns; column++) {
          const isIn = codes[voxel(row, column)] === code;
          if (row && isIn !== (codes[voxel(row - 1, column)] === code)) line(column, row, column + 1, row);
          if (column && isIn !== (codes[voxel(row, column - 1)] === code)) line(column, row, column, row + 1);
        }
      }
      Object.assign(pen, { strokeStyle: `rgb(${COLOURS[code]})`, lineWidth: Math.min(dx / 2, 1.5) }).stroke();
    }
    // The cross leaves its middle free, since that is what must be judged.
    const [x, y] = [at[right] + 0.5, at[down] + 0.5];
    pen.beginPath();
    line(x, 0, x, y - rows / 5), line(x, y + rows / 5, x, rows);
    line(0, y, x - columns / 5, y), line(x + columns / 5, y, columns, y);
    Object.assign(pen, { strokeStyle: "#7fff7f99", lineWidth: 1 }).stroke();
    if (this.isOriented) {
      Object.assign(pen, { fillStyle: "#7fff7f", font: "bold 13px system-ui" });
      pen.fillText(SIDES[across][0], left + columns * dx / 2 + 6, top + 14);
      pen.fillText(SIDES[across][1], left + 3, top + rows * dy / 2 - 6);
    }
    return { across, down, right, left, top, dx, dy };
  }

  pointAt(pane, { offsetX, offsetY }) {
    if (!this.panes[pane]) return;
    const { down, right, left, top, dx, dy } = this.panes[pane];
    this.moveTo({ [down]: (offsetY - top) / dy, [right]: (offsetX - left) / dx });
  }

  scroll(pane, event) {
    if (!this.panes[pane] || this.isPlane) return;
    event.preventDefault();
    this.moveTo({ [pane]: this.at[pane] + Math.sign(event.deltaY) });
  }

  moveTo(place) {
    this.at = this.at.map((now, axis) => Math.min(Math.max(Math.floor(place[axis] ?? now), 0), this.view.shape[axis] - 1));
    this.draw();
  }

  async render(view) {
    try {
      this.scene = await (this.attached ??= new niivue.Niivue({
        sliceType: niivue.SLICE_TYPE.RENDER,
        logLevel: "error",
        loadingText: "",
        dragAndDropEnabled: false,
        show3Dcrosshair: false,
        showLegend: false,
      }).attachToCanvas(this.surroundings.querySelector("canvas"), false));
    } catch {
      this.surroundings.textContent = "The 3D view needs WebGL 2, which this browser does not give.";
      return;
    }
    const volume = await niivue.NVImage.new(view.around.slice(0), "around.nii");
    if (this.view !== view) return;
    const [R, G, B] = [0, 1, 2].map(colour => COLOURS.map(each => each[colour]));
    volume.setColormapLabel({ R, G, B, A: [0, 255, 255, 255, 255], I: [0, 1, 2, 3, 4] });
    Object.assign(this.scene, { volumes: [volume], back: volume, overlays: [] }).updateGLVolume();
    this.surroundings.classList.remove("stale");
  }
}
