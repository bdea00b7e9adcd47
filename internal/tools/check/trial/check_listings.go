package trial

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
)

// judgeListings checks the form of each listing. What one says of a document, if
// only by leaving it out, is judged with that document.
func judgeListings(listings []*Operation, docs []Document) (findings []Finding) {
	for _, op := range listings {
		violate := func(rule, format string, args ...any) {
			findings = append(findings, Finding{Rule: rule, What: op.String() + " " + fmt.Sprintf(format, args...)})
		}
		if op.Code != "" && !isTrouble(op.Code) {
			violate(RuleAnswers, "cannot rightly end with %+v", op.Reply)
		}
		for i, row := range op.Docs {
			known := slices.ContainsFunc(docs, func(d Document) bool {
				return d.Name == row.Name && (row.Type == d.Type || row.Type == "" && op.Deleted)
			})
			switch {
			case !known || row.Timestamp == 0 || !strings.HasPrefix(row.Name, op.Prefix):
				violate(RuleListings, "has the row %+v, which is no document that it asked for", row)
			case i > 0 && row.Name <= op.Docs[i-1].Name:
				violate(RuleListings, "has %s after %s", row.Name, op.Docs[i-1].Name)
			}
		}
	}
	return findings
}

// rowOf returns the document's row in a listing, or nil.
func (j *judge) rowOf(listing *Operation) *api.Doc {
	if i := slices.IndexFunc(listing.Docs, func(row api.Doc) bool { return row.Name == j.doc.Name }); i >= 0 {
		return &listing.Docs[i]
	}
	return nil
}

// checkRows requires a stale listing to show a state that the document can have
// been in. It may leave the document out.
func (j *judge) checkRows() {
	for _, op := range j.listings {
		row := j.rowOf(op)
		if row == nil || !op.Stale {
			continue
		}
		if !mayHave(j.past.growths, row.Timestamp, op.Return) || row.Type == "" && !mayHave(j.past.deletes, row.Timestamp, op.Return) {
			j.violate(RuleListings, "%s has the row %+v, a state that the document had not been in", op, *row)
		}
	}
}
