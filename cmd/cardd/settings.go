package main

import (
	"slices"
	"strings"
	_ "time/tzdata" // a schedule's zone must be known on every node

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/leaf/text"
)

// settingFlags are the flags of `volume create` and `volume set`.
type settingFlags struct {
	values    conf.Settings
	chap      conf.CHAP
	schedules []string
	labels    []string
}

func addSettingFlags(cmd *cobra.Command) *settingFlags {
	s, flags := new(settingFlags), cmd.Flags()
	flags.StringVar(&s.values.Policy, "policy", "", "the cache `POLICY`: none, local, hdc, hscc or gms")
	flags.StringVar(&s.values.Prefetch, "prefetch", "", "the prefetch `MODE`: off or auto")
	flags.StringVar(&s.values.Write, "write", "", "the write `MODE`: through or back")
	flags.StringVar(&s.values.Flush, "flush", "", "`WHAT` a flush waits for: disk, journal or peers")
	flags.StringVar(&s.values.Reliability, "reliability", "", "the `LEVEL` of copies on volunteers: low, medium or high")
	flags.Int64Var(&s.values.IOPS, "iops", 0, "allow `N` commands a second; 0 for no limit")
	flags.Var(sizeFlag(&s.values.Bandwidth), "bandwidth", "allow this many bytes a second; 0 for no limit")
	flags.StringVar(&s.values.Attach, "attach", "", "the `MODE` of attaching: shared, or exclusive for one initiator at a time")
	flags.StringArrayVar(&s.labels, "label", nil, "a label, as `KEY=VALUE`; repeat it for each one. KEY= takes that label away, and '' all")
	flags.StringSliceVar(&s.values.Allow, "allow", nil, "the `LIST` of initiator names and networks that may log in; with both kinds, an initiator must match one of each")
	flags.StringArrayVar(&s.schedules, "schedule", nil, "a `SCHEDULE` of snapshots, as in every=1h,keep=24 or 'cron=0 2 * * *,keep=30,backup=true'; repeat it for each one, or give '' for none")
	flags.StringVar(&s.chap.User, "chap-user", "", "the CHAP `USER` of initiators")
	flags.StringVar(&s.chap.MutualUser, "chap-mutual-user", "", "the CHAP `USER` of the target")
	addSecretFlags(cmd, &s.chap)
	return s
}

func addSecretFlags(cmd *cobra.Command, chap *conf.CHAP) {
	cmd.Flags().StringVar(&chap.SecretFile, "chap-secret-file", "", "the `FILE` with the initiators' CHAP secret")
	cmd.Flags().StringVar(&chap.MutualSecretFile, "chap-mutual-secret-file", "", "the `FILE` with the target's CHAP secret")
}

func readSecrets(chap *conf.CHAP) (err error) {
	if chap.SecretFile != "" {
		chap.Secret, err = text.ReadSecret(chap.SecretFile)
	}
	if chap.MutualSecretFile != "" && err == nil {
		chap.MutualSecret, err = text.ReadSecret(chap.MutualSecretFile)
	}
	if err != nil {
		return usageError("read the CHAP secret: %w", err)
	}
	return nil
}

func (s *settingFlags) settings() (conf.Settings, error) {
	settings := s.values
	for i, entry := range settings.Allow {
		settings.Allow[i] = strings.TrimSpace(entry)
	}
	for _, text := range s.schedules {
		if text == "" {
			continue
		}
		schedule, err := conf.ParseSchedule(text)
		if err != nil {
			return settings, usageError("--schedule: %w", err)
		}
		settings.Schedules = append(settings.Schedules, schedule)
	}
	labels, err := label.Parse(s.labels...)
	if err != nil {
		return settings, usageError("--label: %w", err)
	}
	settings.Labels = labels
	if s.chap != (conf.CHAP{}) {
		settings.CHAP = &s.chap
	}
	return settings, readSecrets(&s.chap)
}

// patch holds the settings whose flags were given, as the API takes them.
func (s *settingFlags) patch(cmd *cobra.Command) (map[string]any, error) {
	v, err := s.settings()
	given := func(values map[string]any) map[string]any {
		fields := map[string]any{}
		for flag, value := range values {
			if cmd.Flags().Changed(flag) {
				field := strings.TrimSuffix(strings.TrimPrefix(flag, "chap-"), "-file")
				fields[strings.ReplaceAll(field, "-", "_")] = value
			}
		}
		return fields
	}
	patch := given(map[string]any{
		"policy": v.Policy, "prefetch": v.Prefetch, "write": v.Write, "flush": v.Flush,
		"reliability": v.Reliability, "iops": v.IOPS, "bandwidth": v.Bandwidth, "allow": v.Allow, "attach": v.Attach,
	})
	if cmd.Flags().Changed("schedule") {
		patch["schedules"] = v.Schedules
	}
	if slices.Contains(s.labels, "") && len(s.labels) > 1 {
		return nil, usageError("--label '' takes all labels away, and contradicts the other --label; give one or the other")
	}
	if cmd.Flags().Changed("label") {
		patch["labels"] = labelPatch(v.Labels)
	}
	chap := given(map[string]any{
		"chap-user": s.chap.User, "chap-secret-file": s.chap.Secret,
		"chap-mutual-user": s.chap.MutualUser, "chap-mutual-secret-file": s.chap.MutualSecret,
	})
	switch noCHAP, _ := cmd.Flags().GetBool("no-chap"); {
	case noCHAP && len(chap) > 0:
		return nil, usageError("--no-chap contradicts the other CHAP flags; give one or the other")
	case noCHAP:
		patch["chap"] = nil
	case len(chap) > 0:
		patch["chap"] = chap
	}
	return patch, err
}

// labelPatch has null for each label that is to go, and is null itself if all are.
func labelPatch(labels map[string]string) map[string]any {
	if labels == nil {
		return nil
	}
	patch := map[string]any{}
	for key, value := range labels {
		if patch[key] = value; value == "" {
			patch[key] = nil
		}
	}
	return patch
}
