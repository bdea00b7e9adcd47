package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

//go:embed report.html.tmpl
var pageSource string

var page = template.Must(template.New("report").Funcs(template.FuncMap{
	"paragraphs": func(text string) []string {
		return slices.DeleteFunc(strings.Split(text, "\n\n"), func(p string) bool { return strings.TrimSpace(p) == "" })
	},
	"rounded": func(d time.Duration) time.Duration { return d.Round(time.Second) },
}).Parse(pageSource))

// tableRows is how many values of x a figure's table lists in full.
const tableRows = 24

type suiteView struct {
	Name        string
	Experiments []experimentView
}

type experimentView struct {
	results.Experiment
	Modes   []results.Mode
	Figures []figureView
}

type figureView struct {
	Label, Runs string
	SVG         template.HTML
	Header      []string
	Rows        [][]string
}

func writeHTML(w io.Writer, r results.Report) error {
	var suites []suiteView
	for _, e := range r.Experiments {
		view, err := viewOf(e)
		if err != nil {
			return fmt.Errorf("plot %s/%s: %w", e.Suite, e.Name, err)
		}
		if len(suites) == 0 || suites[len(suites)-1].Name != e.Suite {
			suites = append(suites, suiteView{Name: e.Suite})
		}
		last := &suites[len(suites)-1]
		last.Experiments = append(last.Experiments, view)
	}
	return page.Execute(w, struct {
		results.Report
		Suites []suiteView
	}{r, suites})
}

func viewOf(e results.Experiment) (experimentView, error) {
	view := experimentView{Experiment: e}
	for _, row := range e.Rows {
		if !slices.Contains(view.Modes, row.Mode) {
			view.Modes = append(view.Modes, row.Mode)
		}
	}
	for _, c := range chartsOf(e) {
		svg, err := c.svg(false)
		if err != nil {
			return view, err
		}
		// The canvas escapes all the text that it draws.
		figure := figureView{Label: c.metric.Label, Runs: c.runs(), SVG: template.HTML(svg)}
		figure.Header, figure.Rows = c.table()
		view.Figures = append(view.Figures, figure)
	}
	return view, nil
}

func (c chart) runs() string {
	switch {
	case c.mostRuns == 1:
		return "One run"
	case c.fewestRuns == c.mostRuns:
		return fmt.Sprintf("Mean and range of %d runs", c.mostRuns)
	default:
		return fmt.Sprintf("Mean and range of %d to %d runs", c.fewestRuns, c.mostRuns)
	}
}

func (c chart) table() (header []string, rows [][]string) {
	header = []string{c.experiment.XLabel}
	for _, s := range c.series {
		header = append(header, s.label())
	}
	for _, x := range thin(c.xs, tableRows) {
		row := []string{short(x)}
		for _, s := range c.series {
			switch p, ok := s.at(x); {
			case !ok:
				row = append(row, "–")
			case p.low == p.high:
				row = append(row, short(p.mean))
			default:
				row = append(row, fmt.Sprintf("%s (%s–%s)", short(p.mean), short(p.low), short(p.high)))
			}
		}
		rows = append(rows, row)
	}
	return header, rows
}
