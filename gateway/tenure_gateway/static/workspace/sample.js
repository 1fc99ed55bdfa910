// A file to edit and summarize, long enough to make a job of several steps.

const PARAGRAPHS = [
  "The beta opens on the first Monday of next month. We invite two hundred teams from the waiting list, in four waves " +
    "of fifty, and start a wave only when the one before it has gone two days without a serious fault.",
  "Sign-up is the largest risk. In the last trial a third of the invited teams never made a first project, most of them " +
    "stopping at the import step. That step becomes optional, and a new team starts with an example project instead.",
  "Support is covered from eight to eight. Each wave gets a shared channel, and whoever is on call writes a short " +
    "report at the end of the day. A question that is asked three times becomes a page in the manual.",
  "Prices stay out of the beta. Teams use the product free of charge until a month after the public launch, and hear " +
    "what it will cost at least six weeks before they are first billed.",
  "We launch when three things are true. Half of the beta teams are active each week, no fault has lost anyone's data " +
    "for a month, and a restore from backup has been rehearsed from start to finish.",
];

export const SAMPLE = { path: "launch-plan.md", text: `${PARAGRAPHS.join("\n\n")}\n` };
