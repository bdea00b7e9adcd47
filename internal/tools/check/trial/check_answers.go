package trial

import (
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
)

// checkAnswers refuses the replies that no state of the document gives cause for.
func (j *judge) checkAnswers() {
	for _, op := range j.ops {
		if !j.fits(op) {
			j.violate(RuleAnswers, "%s cannot rightly end with %+v", op, op.Reply)
		}
	}
}

// isTrouble reports whether faults alone can end any request with the code.
func isTrouble(code api.Code) bool {
	return code == api.Unavailable || code == api.Overloaded || code == Unreachable || code == NoAnswer
}

func (j *judge) fits(op *Operation) bool {
	is := func(ops ...api.Op) bool { return slices.Contains(ops, op.Op) }
	switch op.Code {
	case "":
		return j.succeeds(op)
	case api.OutcomeUnknown, api.DiskFull:
		return op.Op.Writes()
	case api.NotFound:
		return op.isRead() || is(api.OpWatch, api.OpTrim, api.OpDelete, api.OpPutSnapshot)
	case api.Invalid:
		return op.At != nil || is(api.OpTrim)
	case api.Trimmed:
		return is(api.OpPatches, api.OpWatch) || is(api.OpGet) && op.At != nil
	case api.Conflict:
		return op.Expect != nil || is(api.OpSeed, api.OpPutSnapshot)
	case api.WrongType:
		return is(api.OpUpdate) && op.Type != j.doc.Type || is(api.OpPutSnapshot, api.OpGetSnapshot) && j.doc.Type != api.Log
	case api.BadPatch:
		return op.Bad
	case api.Aborted:
		return op.Op.Writes() && !is(api.OpResolve)
	default:
		return isTrouble(op.Code)
	}
}

func (j *judge) succeeds(op *Operation) bool {
	switch {
	case op.At != nil:
		return op.Timestamp == *op.At
	case op.Op == api.OpGet, op.Op == api.OpPatches:
		return op.Timestamp > 0
	case op.Op == api.OpLocate:
		return op.Group != nil && j.doc.Under(op.Group.Prefix) && slices.ContainsFunc(op.Group.Members, func(m api.Member) bool { return m.Voter })
	default:
		return !j.mustBeRefused(op.Request)
	}
}

// mustBeRefused reports whether the request is an update that was made not to apply.
func (j *judge) mustBeRefused(req Request) bool {
	return req.Op == api.OpUpdate && (req.Bad || req.Type != j.doc.Type)
}
