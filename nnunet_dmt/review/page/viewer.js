// The pictures of one decision: linked slices with an overlay, and the surroundings in 3D.
"use strict";

const OVERLAYS = ["Outline", "No overlay", "Filled"];
// By code: nothing, another class, the edit's own class, what is at stake, and the edit.
const COLOURS = {
  R: [0, 150, 86, 245, 255],
  G: [0, 150, 180, 180, 79],
  B: [0, 150, 233, 0, 216],
  A: [0, 255, 255, 255, 255],
  I: [0, 1, 2, 3, 4],
};

class Viewer {
  static async on(slicesCanvas, aroundCanvas) {
    const shared = {
      logLevel: "error",
      loadingText: "",
      dragAndDropEnabled: false,
      isRadiologicalConvention: true,
      clipPlaneHotKey: "",
      cycleClipPlaneHotKey: "",
      viewModeHotKey: "",
      showLegend: false,
      fontMinPx: 13,
      fontSizeScaling: 0,
    };
    const viewer = new Viewer();
    viewer.slices = new niivue.Niivue({
      ...shared,
      multiplanarShowRender: niivue.SHOW_RENDER.NEVER,
      multiplanarPadPixels: 4,
      crosshairColor: [1, 1, 1, 0.45],
      crosshairWidth: 0.25,
      crosshairGap: 9,
      isNearestInterpolation: true,
      sagittalNoseLeft: true,
    });
    viewer.around = new niivue.Niivue({ ...shared, show3Dcrosshair: false, crosshairWidth: 0 });
    await viewer.slices.attachToCanvas(slicesCanvas, false);
    await viewer.around.attachToCanvas(aroundCanvas, false);
    viewer.overlay = 0;
    return viewer;
  }

  // From the server's answer, which is the length of a header, that, and three NIfTI files.
  static async decode(buffer) {
    let at = 4 + new DataView(buffer).getUint32(0, true);
    const facts = JSON.parse(new TextDecoder().decode(buffer.slice(4, at)));
    const volumes = [];
    for (const size of facts.sizes) {
      volumes.push(await niivue.NVImage.new(buffer.slice(at, (at += size)), "part.nii"));
    }
    const [image, codes, around] = volumes;
    codes.setColormapLabel(COLOURS);
    around.setColormapLabel(COLOURS);
    return { ...facts, image, codes, around };
  }

  show(view, isPlane, greys) {
    this.view = view;
    [view.image.cal_min, view.image.cal_max] = greys ?? view.window;
    const across = [niivue.SLICE_TYPE.SAGITTAL, niivue.SLICE_TYPE.CORONAL, niivue.SLICE_TYPE.AXIAL];
    const plane = across[view.image.dimsRAS.slice(1, 4).lastIndexOf(1)];
    this.slices.opts.sliceType = isPlane ? plane : niivue.SLICE_TYPE.MULTIPLANAR;
    this.around.opts.sliceType = isPlane ? plane : niivue.SLICE_TYPE.RENDER;
    for (const [canvas, volumes] of [[this.slices, [view.image, view.codes]], [this.around, [view.around]]]) {
      canvas.opts.isOrientationTextVisible = !isPlane;
      canvas.volumes = volumes;
      canvas.back = volumes[0];
      canvas.overlays = volumes.slice(1);
    }
    this.slices.scene.crosshairPos = this.slices.mm2frac(view.centre);
    this.draw();
    this.around.updateGLVolume();
  }

  draw() {
    const name = OVERLAYS[this.overlay];
    this.view.codes.opacity = { Outline: 0.12, Filled: 0.55, "No overlay": 0 }[name];
    this.slices.opts.atlasOutline = name === "Outline" ? 1 : 0;
    this.slices.updateGLVolume();
  }

  nextOverlay() {
    this.overlay = (this.overlay + 1) % OVERLAYS.length;
    if (this.view) this.draw();
    return OVERLAYS[this.overlay];
  }

  setGreys(greys) {
    [this.view.image.cal_min, this.view.image.cal_max] = greys;
    this.draw();
  }
}
