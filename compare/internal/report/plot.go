package report

import (
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Sizes in points. A plot is narrow so that its text stays legible on a phone.
const (
	plotWidth  vg.Length = 360
	plotHeight vg.Length = 240
	margin     vg.Length = 6
	legendRow  vg.Length = 15
	barRow     vg.Length = 34
	fontSize   vg.Length = 11
)

// ink is the colour of text and axes, and inkInSVG is how the canvas writes it.
var (
	ink       = color.NRGBA{0x1c, 0x21, 0x28, 0xff}
	gridColor = color.NRGBA{0x80, 0x80, 0x80, 0x90}
)

const inkInSVG = "#1C2128"

func textStyle() text.Style {
	return text.Style{
		Color:   ink,
		Font:    font.Font{Typeface: "Liberation", Variant: "Sans", Size: fontSize},
		YAlign:  draw.YCenter,
		Handler: plot.DefaultTextHandler,
	}
}

// isBars reports whether the chart has a single x, and so one value per series.
func (c chart) isBars() bool { return len(c.xs) == 1 }

func (c chart) height() vg.Length {
	if c.isBars() {
		return 70 + barRow*vg.Length(len(c.series))
	}
	_, rows := c.legendShape()
	return plotHeight + legendRow*vg.Length(rows)
}

func (c chart) draw(canvas draw.Canvas) {
	canvas = draw.Crop(canvas, margin, -2*margin, margin, -margin)
	p := plot.New()
	p.BackgroundColor = nil
	p.Title.Text, p.Title.Padding = c.metric.Label, margin
	p.Title.TextStyle.Color, p.Title.TextStyle.Font = ink, textStyle().Font
	// The title shrinks to fit, where it would be cut off.
	p.Title.TextStyle.Font.Size *= min(1.15, canvas.Size().X/textStyle().Width(p.Title.Text))
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Color, axis.Tick.Color, axis.Padding = ink, ink, 0
		for _, style := range []*text.Style{&axis.Label.TextStyle, &axis.Tick.Label} {
			style.Color, style.Font = ink, textStyle().Font
		}
	}
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = gridColor, nil
	low, high := c.valueRange()

	if c.isBars() {
		// A bar's length must be its value, so its axis is linear and holds zero.
		scale(&p.X, min(low, 0), max(high, 0), false)
		p.Y.Min, p.Y.Max = 0, float64(len(c.series))
		p.HideY()
		if c.experiment.XLabel != "" {
			p.X.Label.Text = c.experiment.XLabel + ": " + short(c.xs[0])
		}
		p.Add(bars{c})
		p.Draw(canvas)
		return
	}

	p.X.Label.Text, p.X.Padding, p.Y.Padding = c.experiment.XLabel, margin, margin
	c.scaleX(&p.X)
	log := c.metric.Log && low > 0
	if !log && low > 0 && (low < high/2 || high > 1) {
		low = 0 // only rates near their top are worth magnifying
	}
	scale(&p.Y, low, high, log)
	p.Add(grid, lines{c})
	_, rows := c.legendShape()
	p.Draw(draw.Crop(canvas, 0, 0, legendRow*vg.Length(rows)+margin, 0))
	c.drawLegend(canvas)
}

func (c chart) valueRange() (low, high float64) {
	low, high = math.Inf(1), math.Inf(-1)
	for _, s := range c.series {
		for _, p := range s.points {
			low, high = min(low, p.low), max(high, p.high)
		}
	}
	return low, high
}

// scaleX puts the ticks at the measured values, where those are few and their
// labels have room.
func (c chart) scaleX(axis *plot.Axis) {
	first, last := c.xs[0], c.xs[len(c.xs)-1]
	scale(axis, first, last, c.experiment.LogX && first > 0)
	if len(c.xs) > 10 {
		return
	}
	axis.Min, axis.Max = first, last
	if c.experiment.Discrete && !c.experiment.LogX {
		axis.Min, axis.Max = first-0.5, last+0.5
	}
	var ticks plot.ConstantTicks
	taken := vg.Length(math.Inf(1))
	for _, x := range slices.Backward(c.xs) {
		tick := plot.Tick{Value: x}
		at, half := vg.Length(axis.Norm(x))*plotWidth*0.75, textStyle().Width(short(x))/2+2
		if at+half < taken {
			tick.Label, taken = short(x), at-half
		}
		ticks = append(ticks, tick)
	}
	axis.Tick.Marker = ticks
}

// scale makes an axis hold a range, from one round tick to another.
func scale(axis *plot.Axis, low, high float64, log bool) {
	var ticks plot.ConstantTicks
	if log {
		axis.Scale = plot.LogScale{}
		first := math.Floor(math.Log10(low))
		last := max(math.Ceil(math.Log10(high)), first+1)
		for power := first; power <= last; power++ {
			ticks = append(ticks, plot.Tick{Value: math.Pow(10, power), Label: short(math.Pow(10, power))})
		}
	} else {
		if high-low <= 1e-6*math.Abs(high) {
			low, high = min(low, 0), max(high, 0)
		}
		if low == high {
			high = 1
		}
		step := math.Pow(10, math.Floor(math.Log10((high-low)/6)))
		for _, factor := range []float64{1, 2, 5, 10} {
			if (high-low)/(step*factor) <= 6 {
				step *= factor
				break
			}
		}
		const slack = 1e-9 // rounding must not add a tick
		for i := math.Floor(low/step + slack); i <= math.Ceil(high/step-slack); i++ {
			ticks = append(ticks, plot.Tick{Value: i * step, Label: exact(math.Round(i*step*1e12) / 1e12)})
		}
	}
	axis.Min, axis.Max, axis.Tick.Marker = ticks[0].Value, ticks[len(ticks)-1].Value, ticks
}
