package config

import "github.com/quire-backup/quire/internal/base/human"

// KeepingAll is the job without its keep rules, so that it forgets and prunes nothing.
func (j Job) KeepingAll() Job {
	j.KeepLast, j.KeepHourly, j.KeepDaily, j.KeepWeekly, j.KeepMonthly, j.KeepYearly, j.KeepWithin = 0, 0, 0, 0, 0, 0, human.Span{}
	return j
}
