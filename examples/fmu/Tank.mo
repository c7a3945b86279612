model Tank "A tank that is filled through a slow valve, and drains through a hole"
  parameter Real area(unit = "m2", min = 0.01) = 2.0 "Cross-section";
  parameter Real outlet(unit = "m2", min = 0) = 0.03 "Effective area of the hole";
  parameter Real supply(unit = "m3/s") = 0.4 "Inflow with the valve fully open";
  parameter Real lag(unit = "s") = 2.0 "Time constant of the valve";
  parameter Real start_level(unit = "m") = 0.5;
  input Real valve(start = 0) "Commanded opening, from 0 to 1";
  output Real level(unit = "m", start = start_level, fixed = true);
  output Real inflow(unit = "m3/s", start = 0, fixed = true);
equation
  lag * der(inflow) = supply * valve - inflow;
  area * der(level) = inflow - outlet * sqrt(2 * 9.81 * max(level, 0));
end Tank;
