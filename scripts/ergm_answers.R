# The statistics that statnet's packages give for the cases that ergm_answers.py writes.
suppressMessages(for (p in c("ergm", "ergm.count", "ergm.multi", "tergm", "jsonlite")) {
  library(p, character.only = TRUE)
})
options(ergm.term = list(cache.sp = FALSE)) # the cache of ergm 4.12 miscounts the type RTP
`%>%` <- magrittr::`%>%`

one_network <- function(case, edges, nodes) {
  modes <- if (is.null(case$bipartite)) FALSE else case$bipartite
  y <- network.initialize(nrow(nodes), isTRUE(case$directed), bipartite = modes)
  y <- add.edges(y, edges$source, edges$target)
  if (!is.null(case$response)) y %e% case$response <- edges[[case$response]]
  for (name in setdiff(names(nodes), "place")) y %v% name <- nodes[[name]]
  if (!is.null(nodes$place)) y %n% "place" <- nodes$place[1]
  for (name in names(case$edgecov)) {
    x <- case$edgecov[[name]]
    y %n% name <- if (modes) x[1:modes, -(1:modes)] else x
    assign(name, y %n% name, globalenv())
  }
  y
}

data_of <- function(case) {
  edges <- as.data.frame(case$graph)
  nodes <- as.data.frame(case$nodes)
  if (!is.null(case$networks)) {
    parts <- Map(function(e, v) one_network(case, e, v), split(edges, ~net), split(nodes, ~net))
    return(Networks(unname(parts)))
  }
  if (is.null(case$waves)) return(one_network(case, edges, nodes))
  NetSeries(unname(lapply(split(edges, ~wave), one_network, case = case, nodes = nodes)))
}

paths <- commandArgs(TRUE)
found <- lapply(read_json(paths[1], simplifyVector = TRUE), function(case) {
  y <- data_of(case)
  sapply(case$terms, simplify = FALSE, function(term) {
    tryCatch(
      {
        x <- suppressWarnings(summary(as.formula(paste("y ~", term)), response = case$response))
        list(names = I(names(x)), values = I(unname(x)))
      },
      error = function(e) list(error = conditionMessage(e))
    )
  })
})
write_json(found, paths[2], digits = NA, auto_unbox = TRUE)
